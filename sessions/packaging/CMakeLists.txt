set(man ${CMAKE_CURRENT_BINARY_DIR})
set(settings ${PROJECT_SOURCE_DIR}/docs/configuration.md)
add_custom_command(
  OUTPUT tailorfs.1.gz tailorfs.yaml.5.gz mount.tailorfs.8.gz
  COMMAND ${CMAKE_CURRENT_SOURCE_DIR}/manual.sh $<TARGET_FILE:tailorfs> ${settings} ${man}
  DEPENDS tailorfs ${settings} manual.sh mount.tailorfs.8
  VERBATIM)
# All that `cmake --install` needs.
add_custom_target(installable ALL DEPENDS tailorfs.1.gz tailorfs.yaml.5.gz mount.tailorfs.8.gz)
add_dependencies(installable tailorfs libtailorfs)

install(TARGETS tailorfs)
install(PROGRAMS mount.tailorfs umount.fuse.tailorfs TYPE SBIN)
install(FILES tailorfs-server@.service tailorfs-client@.service DESTINATION lib/systemd/system)
install(FILES completion.sh RENAME tailorfs DESTINATION ${CMAKE_INSTALL_DATADIR}/bash-completion/completions)
install(FILES ${man}/tailorfs.1.gz DESTINATION ${CMAKE_INSTALL_MANDIR}/man1)
install(FILES ${man}/tailorfs.yaml.5.gz DESTINATION ${CMAKE_INSTALL_MANDIR}/man5)
install(FILES ${man}/mount.tailorfs.8.gz DESTINATION ${CMAKE_INSTALL_MANDIR}/man8)
install(DIRECTORY ../profiles DESTINATION ${CMAKE_INSTALL_DATADIR}/tailorfs FILES_MATCHING PATTERN *.yaml)
install(DIRECTORY ${PROJECT_SOURCE_DIR}/docs/ TYPE DOC)
install(FILES job.sbatch DESTINATION ${CMAKE_INSTALL_DOCDIR}/examples)

set(CPACK_GENERATOR DEB)
set(CPACK_PACKAGE_CONTACT "The tailorfs project")
set(CPACK_PACKAGE_DESCRIPTION_SUMMARY "NFSv3 proxies that make a file server across a WAN feel local")
set(CPACK_PACKAGE_DESCRIPTION
  "A proxy server stands beside an NFS server or a directory. Each machine mounts
a proxy client with a disk cache, through NFS or FUSE, or runs one inside an
application, through the C library in this package.")
set(CPACK_STRIP_FILES ON)
set(CPACK_INSTALL_DEFAULT_DIRECTORY_PERMISSIONS
  OWNER_READ OWNER_WRITE OWNER_EXECUTE GROUP_READ GROUP_EXECUTE WORLD_READ WORLD_EXECUTE)
set(CPACK_DEBIAN_FILE_NAME DEB-DEFAULT)
set(CPACK_DEBIAN_PACKAGE_SECTION net)
set(CPACK_DEBIAN_PACKAGE_DEPENDS fuse3)
set(CPACK_DEBIAN_PACKAGE_SHLIBDEPS ON)
# Also makes the package run ldconfig.
set(CPACK_DEBIAN_PACKAGE_GENERATE_SHLIBS ON)
set(CPACK_VERBATIM_VARIABLES ON)
include(CPack)
