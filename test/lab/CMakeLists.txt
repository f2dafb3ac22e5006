find_package(nlohmann_json REQUIRED)
pkg_check_modules(LIBNFS REQUIRED IMPORTED_TARGET libnfs)
if(LIBNFS_VERSION VERSION_GREATER_EQUAL 6)
  message(FATAL_ERROR "The tests need libnfs 4 or 5, since 6 has another API. tailorfs itself needs no libnfs.")
endif()

tailorfs_library(tailorfs_lab)
target_link_libraries(tailorfs_lab PUBLIC tailorfs_netem libtailorfs PkgConfig::LIBNFS PRIVATE nlohmann_json::nlohmann_json)
set_source_files_properties(sandbox.cpp PROPERTIES
  COMPILE_DEFINITIONS TAILORFS_PROGRAM="${CMAKE_RUNTIME_OUTPUT_DIRECTORY}/tailorfs")
# libnfs aligns the lists in its replies to only four bytes.
target_compile_options(tailorfs_lab PRIVATE $<$<BOOL:${TAILORFS_SANITIZE}>:-fno-sanitize=alignment>)
