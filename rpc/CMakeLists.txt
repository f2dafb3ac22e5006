pkg_check_modules(RPC REQUIRED IMPORTED_TARGET GLOBAL libtirpc libssl libcrypto libzstd)
find_program(RPCGEN rpcgen REQUIRED)

# rpcgen names the header after the path of its input, so it runs in the folder that holds the .x files.
# With -N, a procedure may have several arguments.
set(generated ${CMAKE_CURRENT_BINARY_DIR}/generated)
file(MAKE_DIRECTORY ${generated})
file(GLOB protocols CONFIGURE_DEPENDS wire/*.x)
foreach(protocol ${protocols})
  get_filename_component(name ${protocol} NAME_WE)
  add_custom_command(
    OUTPUT ${generated}/${name}.h ${generated}/${name}.c
    COMMAND ${CMAKE_COMMAND} -E rm -f ${generated}/${name}.h ${generated}/${name}.c
    COMMAND ${RPCGEN} -N -h -o ${generated}/${name}.h ${name}.x
    COMMAND ${RPCGEN} -N -i 0 -c -o ${generated}/${name}.c ${name}.x
    WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR}/wire
    DEPENDS ${protocol})
  list(APPEND generated_sources ${generated}/${name}.h ${generated}/${name}.c)
endforeach()
add_library(tailorfs_xdr STATIC ${generated_sources})
target_include_directories(tailorfs_xdr SYSTEM PUBLIC ${generated})
target_link_libraries(tailorfs_xdr PUBLIC PkgConfig::RPC)
# wire/coder.cpp has these three. Like libtirpc's, they call every routine through a pointer of one type.
target_compile_definitions(tailorfs_xdr PRIVATE
  xdr_bytes=bounded_xdr_bytes xdr_array=bounded_xdr_array xdr_pointer=bounded_xdr_pointer)
target_compile_options(tailorfs_xdr PRIVATE $<$<C_COMPILER_ID:Clang>:-fno-sanitize=function>)

tailorfs_library(tailorfs_rpc)
target_link_libraries(tailorfs_rpc PUBLIC tailorfs_common PRIVATE tailorfs_xdr)
