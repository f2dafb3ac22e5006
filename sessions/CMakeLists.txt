find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
pkg_check_modules(YAML REQUIRED IMPORTED_TARGET yaml-cpp)

tailorfs_library(tailorfs_sessions)
target_link_libraries(tailorfs_sessions
  PUBLIC tailorfs_server tailorfs_client
  PRIVATE CLI11::CLI11 nlohmann_json::nlohmann_json PkgConfig::YAML)
set_source_files_properties(command_line.cpp PROPERTIES COMPILE_DEFINITIONS TAILORFS_VERSION="${PROJECT_VERSION}")
