#pragma once

#include <string>

#include "common/async/event_loop.h"
#include "sessions/control/control.h"
#include "sessions/os/mount_table.h"

// The way from a mount to the cache_dir, and so the control socket, of its client. A FUSE mount has that folder as its
// source. An NFS mount shows only an address, so the client answers on an abstract socket that is named after it;
// like the port, that belongs to one network namespace and goes with the process.
namespace tailorfs {

// The control request that a client answers with the device of its FUSE mount.
constexpr const char* kDeviceRequest = "device";

// Tells whoever asks that `cache_dir` is behind `nfs_address`, until it is cancelled.
Task<void> announce_client(EventLoop& loop, Address nfs_address, std::string cache_dir);

// Gives the cache_dir. Fails with ESRCH if the mount's client does not run here.
Result<std::string> find_client(const Mount& mount);

// The same, but it gives the client of an NFS mount the time that its keeper needs to bring it back.
Result<std::string> await_client(const Mount& mount);

// Notes the cache_dir of an NFS mount, for when its client is dead. It needs root, as mounting does.
void note_cache_dir(const Mount& mount, const std::string& cache_dir);
void forget_cache_dir(const Mount& mount);
// Keeps Settings::arguments in the cache, so that a message can say how to start its client again.
void note_mount_arguments(const std::string& cache_dir, const std::string& arguments);
// Without such a note, "FILE" stands for the session file.
std::string last_mount_arguments(const std::string& cache_dir);
// Needs no client, except for an NFS mount that was made by hand.
std::optional<std::string> cache_dir_of(const Mount& mount);

// Connects to the client that runs in the folder, and fails with ESRCH if none does. One that is starting or ending
// holds the folder and has no socket, so this waits a moment for that to pass.
Result<ControlConnection> connect_unless_idle(const std::string& cache_dir);

}  // namespace tailorfs
