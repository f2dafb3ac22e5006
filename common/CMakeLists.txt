find_package(fmt REQUIRED)
find_package(spdlog REQUIRED)
pkg_check_modules(COMMON REQUIRED IMPORTED_TARGET libevent_core lmdb libxxhash libcrypto)

tailorfs_library(tailorfs_common)
target_link_libraries(tailorfs_common PUBLIC fmt::fmt Threads::Threads PRIVATE spdlog::spdlog PkgConfig::COMMON)
