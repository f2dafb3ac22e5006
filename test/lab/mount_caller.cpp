#include "test/lab/mount_caller.h"

#include <nfsc/libnfs-raw-mount.h>

namespace tailorfs::lab {
namespace {

void ignore(const void* /*results*/) {}

RpcConnection::Send with_path(int (*send)(rpc_context*, rpc_cb, char*, void*), std::string& path) {
  return [send, &path](rpc_context* context, rpc_cb callback, void* pending) {
    return send(context, callback, path.data(), pending);
  };
}

}  // namespace

Result<void> MountCaller::null() { return connection_.call_once(rpc_mount3_null_async, ignore); }

MountCaller::Mounted MountCaller::mount(std::string path) {
  Mounted mounted;
  connection_.call(with_path(rpc_mount3_mnt_async, path), [&](const void* data) {
    const auto& results = *static_cast<const mountres3*>(data);
    mounted.status = results.fhs_status;
    if (results.fhs_status != MNT3_OK) return;
    const auto& [handle, flavours] = results.mountres3_u.mountinfo;
    mounted.root.assign(handle.fhandle3_val, handle.fhandle3_len);
    mounted.flavours.assign(flavours.auth_flavors_val, flavours.auth_flavors_val + flavours.auth_flavors_len);
  });
  return mounted;
}

std::vector<std::string> MountCaller::dump() {
  std::vector<std::string> paths;
  connection_.call(rpc_mount3_dump_async, [&](const void* data) {
    for (const auto* entry = *static_cast<const mountlist*>(data); entry != nullptr; entry = entry->ml_next) {
      paths.emplace_back(entry->ml_directory);
    }
  });
  return paths;
}

void MountCaller::unmount(std::string path) { connection_.call(with_path(rpc_mount3_umnt_async, path), ignore); }

void MountCaller::unmount_all() { connection_.call(rpc_mount3_umntall_async, ignore); }

std::vector<std::string> MountCaller::exports() {
  std::vector<std::string> paths;
  connection_.call(rpc_mount3_export_async, [&](const void* data) {
    for (const auto* entry = *static_cast<const ::exports*>(data); entry != nullptr; entry = entry->ex_next) {
      paths.emplace_back(entry->ex_dir);
    }
  });
  return paths;
}

}  // namespace tailorfs::lab
