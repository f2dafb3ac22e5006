#pragma once

#include <sys/socket.h>

#include <string>
#include <vector>

#include "common/async/runtime.h"
#include "common/base/result.h"
#include "common/base/unique_fd.h"

// A name is an absolute path of any length, or starts with '@' for Linux's abstract namespace.
namespace tailorfs {

// Non-blocking. A path is replaced if it exists, and is open to this user alone.
Result<UniqueFd> listen_unix(const std::string& name);
// Blocking, but for no longer than `patience` at a time. Fails with ESRCH if nobody listens.
Result<UniqueFd> connect_unix(const std::string& name, Duration patience);
// Zero means no limit.
void set_patience(int socket, Duration patience);
Result<ucred> peer_of(int socket);
// The further groups that the peer had when it connected.
Result<std::vector<gid_t>> groups_of_peer(int socket);
// The names in this network namespace that start with `prefix`, itself an abstract name. They are sorted.
std::vector<std::string> abstract_names(std::string_view prefix);

// Tells a service manager that waits for it that this process serves; see sd_notify(3).
void notify_ready();

}  // namespace tailorfs
