add_library(tailorfs_netem STATIC relay.cpp)
target_link_libraries(tailorfs_netem PUBLIC tailorfs_common)

add_library(tailorfs_demo STATIC demo/demo.cpp demo/view.cpp)
target_link_libraries(tailorfs_demo PUBLIC tailorfs_netem tailorfs_sessions)

if(TAILORFS_TESTS)
  find_package(CLI11 REQUIRED)
  add_executable(tailorfs-relay relay_main.cpp)
  target_link_libraries(tailorfs-relay PRIVATE tailorfs_netem CLI11::CLI11)
  # Only the parsing of arguments is compiled here, and optimising CLI11 is slow.
  target_compile_options(tailorfs-relay PRIVATE -O0)

  add_subdirectory(bench)
endif()
