#pragma once

#include <csignal>
#include <functional>

#include "common/base/unique_fd.h"
#include "sessions/config/settings.h"

// A keeper is the parent process of a client that serves NFS. Each time that the client dies, the keeper starts another
// on the same port. The kernel calls that port until it is answered, so programs only see a pause.
namespace tailorfs {

// The exit status of a client that failed before it served.
constexpr int kExitNeverUp = 3;

// Runs a client in this process, and gives its exit status. It tells `parent` whether it has started. One that takes
// the place of a dead client has no `parent`.
using ClientMain = std::function<int(const Settings& settings, UniqueFd parent)>;

// Makes this process the keeper, until a client exits or no mount needs one. Gives the exit status.
int keep_client(Settings settings, ClientMain client, UniqueFd parent);

// The signals that a keeper blocks, and that its client must therefore unblock.
sigset_t keeper_signals();

}  // namespace tailorfs
