find_package(CLI11 REQUIRED)
find_package(nlohmann_json REQUIRED)
pkg_check_modules(YAML REQUIRED IMPORTED_TARGET yaml-cpp)
pkg_check_modules(HTTP REQUIRED IMPORTED_TARGET libevent_extra)

# The profiles are part of the program, so that a copy of it works anywhere.
file(GLOB profiles CONFIGURE_DEPENDS profiles/*.yaml)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${profiles})
foreach(profile ${profiles})
  cmake_path(GET profile STEM name)
  file(READ ${profile} text)
  string(APPEND shipped_profiles "{\"${name}\", R\"yaml(${text})yaml\"},\n")
endforeach()
file(CONFIGURE OUTPUT generated/shipped_profiles.inc CONTENT "@shipped_profiles@" @ONLY)

tailorfs_library(tailorfs_sessions)
target_include_directories(tailorfs_sessions PRIVATE ${CMAKE_CURRENT_BINARY_DIR}/generated)
target_link_libraries(tailorfs_sessions
  PUBLIC tailorfs_server tailorfs_client
  PRIVATE CLI11::CLI11 nlohmann_json::nlohmann_json PkgConfig::YAML PkgConfig::HTTP)
set_source_files_properties(commands/command_line.cpp PROPERTIES COMPILE_DEFINITIONS TAILORFS_VERSION="${PROJECT_VERSION}")
