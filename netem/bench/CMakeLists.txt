find_package(nlohmann_json REQUIRED)

add_executable(tailorfs-lock lock_main.cpp)
target_link_libraries(tailorfs-lock PRIVATE tailorfs_settings)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
list(FILTER sources EXCLUDE REGEX "/lock_main\\.cpp$")
add_executable(tailorfs-bench ${sources})
target_link_libraries(tailorfs-bench PRIVATE tailorfs_lab CLI11::CLI11 nlohmann_json::nlohmann_json)
target_compile_definitions(tailorfs-bench PRIVATE TAILORFS_SOURCE_DIR="${PROJECT_SOURCE_DIR}"
  TAILORFS_BUILD_DIR="${PROJECT_BINARY_DIR}" TAILORFS_CMAKE_ROOT="${CMAKE_ROOT}")
# Nothing in these is timed, and optimising their libraries is slow.
set_source_files_properties(main.cpp figures.cpp report.cpp chart.cpp PROPERTIES COMPILE_OPTIONS -O0)
tailorfs_group(tailorfs-bench)
add_dependencies(tailorfs-bench tailorfs tailorfs-lock tailorfs-relay)
