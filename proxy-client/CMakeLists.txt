pkg_check_modules(FUSE REQUIRED IMPORTED_TARGET fuse3)

tailorfs_library(tailorfs_client)
target_link_libraries(tailorfs_client PUBLIC tailorfs_rpc PRIVATE PkgConfig::FUSE)
