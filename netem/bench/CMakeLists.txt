find_package(nlohmann_json REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_executable(tailorfs-bench ${sources})
target_link_libraries(tailorfs-bench PRIVATE tailorfs_lab CLI11::CLI11 nlohmann_json::nlohmann_json)
target_compile_definitions(tailorfs-bench PRIVATE TAILORFS_FIGURES="${PROJECT_BINARY_DIR}/bench.json")
# Nothing in these is timed, and optimising their libraries is slow.
set_source_files_properties(main.cpp report.cpp PROPERTIES COMPILE_OPTIONS -O0)
