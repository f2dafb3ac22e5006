#pragma once

#include <string>

#include "common/net/network.h"
#include "rpc/link/session_terms.h"
#include "sessions/os/mount_table.h"

namespace tailorfs {

// Where this host reaches a port that is bound at `bound`, which may be a wildcard.
Address reachable(Address bound);

// What the kernel's NFS client needs to mount a proxy client.
struct NfsMount {
  Address address;
  std::string session;
  Model model = Model::close_to_open;
  bool read_only = false;

  std::string source() const;
  // NFSv3 cannot invalidate the kernel's cache, so these are part of the model's promise.
  std::string options() const;
};

// Whether the kernel has an NFS client, or can load one, and lets this process mount.
bool can_mount_nfs();
// Needs no mount.nfs. Fails with EPERM or ENODEV where the kernel will not mount NFS for us at all.
Result<void> mount_nfs(const NfsMount& nfs, const std::string& mount_point);

enum class Unmount : uint8_t { unless_busy, detach };
// Works on a dead mount, and for FUSE without root. Fails with EBUSY, having changed nothing, if the mount is in use.
Result<void> unmount(const Mount& mount, Unmount how);

}  // namespace tailorfs
