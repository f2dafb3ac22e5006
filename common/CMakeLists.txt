find_package(fmt REQUIRED)
find_package(spdlog REQUIRED)
pkg_check_modules(COMMON REQUIRED IMPORTED_TARGET libevent_core lmdb libxxhash libcrypto)
if(COMMON_lmdb_VERSION VERSION_GREATER_EQUAL 0.9.90)
  message(FATAL_ERROR "tailorfs needs LMDB 0.9, such as 0.9.35; ${COMMON_lmdb_VERSION} has another file format")
endif()

tailorfs_library(tailorfs_common)
target_link_libraries(tailorfs_common PUBLIC fmt::fmt Threads::Threads PRIVATE spdlog::spdlog PkgConfig::COMMON)
