#pragma once

#include <sys/types.h>

#include <span>

#include "common/net/network.h"
#include "sessions/os/ip_address.h"

namespace tailorfs {

// Decides whether to believe the credentials on a connection to the NFS port. One from this host must belong to the
// kernel, root or `own_user`, whatever `allow` says. One from another host must come from within `allow`.
Result<void> admit(const Address& local, const Address& remote, std::span<const IpRange> allow, uid_t own_user);
// Fails with ENODEV where the kernel does not say who owns a socket, so that `admit` would refuse this whole host.
Result<void> check_local_admission();

}  // namespace tailorfs
