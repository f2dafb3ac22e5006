# The program of `./dev fuzz`. Of the proxies it has only the sources that its targets reach, which keeps its build short.
file(GLOB sources CONFIGURE_DEPENDS fuzz/*.cpp)
list(FILTER sources EXCLUDE REGEX "_test\\.cpp$")
set(reached
  proxy-client/front/nfs_front proxy-client/names/name_log
  proxy-client/writeback/dirty_file proxy-client/writeback/dirty_files
  proxy-client/writeback/journal proxy-client/writeback/journal_extent proxy-client/writeback/journal_format
  proxy-server/origin/nfs_mount proxy-server/origin/nfs_origin proxy-server/origin/nfs_url
  sessions/assignments sessions/conflict_folder sessions/control sessions/ip_address sessions/key_file
  sessions/mount_table sessions/paths sessions/profiles sessions/session_file sessions/setting_table
  sessions/small_file sessions/text sessions/units sessions/unix_socket
  test/sim/world/memory_disk test/sim/world/memory_network test/sim/world/virtual_runtime test/support/temp_dir)
list(TRANSFORM reached REPLACE "(.+)" "${PROJECT_SOURCE_DIR}/\\1.cpp")

add_executable(fuzzer ${sources} ${reached})
target_include_directories(fuzzer PRIVATE ${PROJECT_BINARY_DIR}/sessions/generated)
target_link_libraries(fuzzer PRIVATE tailorfs_rpc yaml-cpp -fsanitize=fuzzer)
# g++ gives the warnings, and some of clang's are false.
target_compile_options(fuzzer PRIVATE -w)
# Otherwise clang refuses a precompiled header once a package has been installed again, with new times.
target_compile_options(fuzzer PRIVATE "SHELL:-Xclang -fno-pch-timestamp")
tailorfs_precompile(fuzzer)
tailorfs_group(fuzzer)
