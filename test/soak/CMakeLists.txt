find_package(CLI11 REQUIRED)

file(GLOB sources CONFIGURE_DEPENDS *.cpp)
add_executable(tailorfs-soak ${sources})
target_link_libraries(tailorfs-soak PRIVATE tailorfs_lab CLI11::CLI11)
# Nothing here is timed, and optimising CLI11 is slow.
target_compile_options(tailorfs-soak PRIVATE -O0)
tailorfs_group(tailorfs-soak)
add_dependencies(tailorfs-soak tailorfs)
