add_library(libtailorfs SHARED c_api.cpp embedded_client.cpp)
target_link_libraries(libtailorfs PRIVATE tailorfs_sessions)
target_include_directories(libtailorfs INTERFACE $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
tailorfs_group(libtailorfs)
# It is never unloaded, since the handlers for exit and fork stay registered.
target_link_options(libtailorfs PRIVATE
  LINKER:--version-script=${CMAKE_CURRENT_SOURCE_DIR}/exports.map LINKER:--no-undefined LINKER:--as-needed
  LINKER:-z,nodelete)
set_target_properties(libtailorfs PROPERTIES
  OUTPUT_NAME tailorfs
  EXPORT_NAME tailorfs
  VERSION ${PROJECT_VERSION}
  SOVERSION ${PROJECT_VERSION_MAJOR}
  PUBLIC_HEADER tailorfs.h
  LIBRARY_OUTPUT_DIRECTORY ${PROJECT_BINARY_DIR}
  LINK_DEPENDS ${CMAKE_CURRENT_SOURCE_DIR}/exports.map)

include(CMakePackageConfigHelpers)
write_basic_package_version_file(tailorfs-config-version.cmake COMPATIBILITY SameMajorVersion)
file(RELATIVE_PATH lib_to_include ${CMAKE_INSTALL_FULL_LIBDIR} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
configure_file(tailorfs.pc.in tailorfs.pc @ONLY)

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/tailorfs)
install(TARGETS libtailorfs EXPORT tailorfs-config)
install(EXPORT tailorfs-config NAMESPACE tailorfs:: DESTINATION ${package_dir})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/tailorfs-config-version.cmake DESTINATION ${package_dir})
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/tailorfs.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
install(FILES example.c DESTINATION ${CMAKE_INSTALL_DOCDIR}/examples)
