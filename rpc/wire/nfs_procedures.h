#pragma once

#include "rpc/wire/nfs_values.h"

namespace tailorfs::nfs {

// Calls `use` with the number of the procedure that carries `args`, and with the routines for its arguments and its
// results. They are those of the program in nfs3.x.
template <class Args>
void with_procedure(const Args& args, auto use) {
  // clang-format off
  if constexpr (OneOf<Args, GetattrArgs>)  use(NFS3_GETATTR,  &xdr_nfs3_handle,       &xdr_nfs3_getattr_results);
  if constexpr (OneOf<Args, SetattrArgs>)  use(NFS3_SETATTR,  &xdr_nfs3_setattr_args, &xdr_nfs3_wcc_results);
  if constexpr (OneOf<Args, LookupArgs>)   use(NFS3_LOOKUP,   &xdr_nfs3_place,        &xdr_nfs3_lookup_results);
  if constexpr (OneOf<Args, AccessArgs>)   use(NFS3_ACCESS,   &xdr_nfs3_access_args,  &xdr_nfs3_access_results);
  if constexpr (OneOf<Args, ReadlinkArgs>) use(NFS3_READLINK, &xdr_nfs3_handle,       &xdr_nfs3_readlink_results);
  if constexpr (OneOf<Args, ReadArgs>)     use(NFS3_READ,     &xdr_nfs3_range,        &xdr_nfs3_read_results);
  if constexpr (OneOf<Args, WriteArgs>)    use(NFS3_WRITE,    &xdr_nfs3_write_args,   &xdr_nfs3_write_results);
  if constexpr (OneOf<Args, RenameArgs>)   use(NFS3_RENAME,   &xdr_nfs3_rename_args,  &xdr_nfs3_rename_results);
  if constexpr (OneOf<Args, LinkArgs>)     use(NFS3_LINK,     &xdr_nfs3_link_args,    &xdr_nfs3_link_results);
  if constexpr (OneOf<Args, FsstatArgs>)   use(NFS3_FSSTAT,   &xdr_nfs3_handle,       &xdr_nfs3_fsstat_results);
  if constexpr (OneOf<Args, FsinfoArgs>)   use(NFS3_FSINFO,   &xdr_nfs3_handle,       &xdr_nfs3_fsinfo_results);
  if constexpr (OneOf<Args, PathconfArgs>) use(NFS3_PATHCONF, &xdr_nfs3_handle,       &xdr_nfs3_pathconf_results);
  if constexpr (OneOf<Args, CommitArgs>)   use(NFS3_COMMIT,   &xdr_nfs3_range,        &xdr_nfs3_commit_results);
  // clang-format on
  if constexpr (OneOf<Args, RemoveArgs>)
    use(args.is_directory ? NFS3_RMDIR : NFS3_REMOVE, &xdr_nfs3_place, &xdr_nfs3_wcc_results);
  if constexpr (OneOf<Args, ReaddirArgs>) {
    if (args.plus) return use(NFS3_READDIRPLUS, &xdr_nfs3_readdirplus_args, &xdr_nfs3_readdirplus_results);
    use(NFS3_READDIR, &xdr_nfs3_readdir_args, &xdr_nfs3_readdir_results);
  }
  if constexpr (OneOf<Args, CreateArgs>) {
    switch (args.type) {
      case FileType::regular: return use(NFS3_CREATE, &xdr_nfs3_create_args, &xdr_nfs3_create_results);
      case FileType::directory: return use(NFS3_MKDIR, &xdr_nfs3_mkdir_args, &xdr_nfs3_create_results);
      case FileType::symlink: return use(NFS3_SYMLINK, &xdr_nfs3_symlink_args, &xdr_nfs3_create_results);
      default: return use(NFS3_MKNOD, &xdr_nfs3_mknod_args, &xdr_nfs3_create_results);
    }
  }
}

// The link's replies start with these.
template <class Args>
void code_results(Coder& coder, const Args& args, typename Args::Reply& reply);

}  // namespace tailorfs::nfs
