#pragma once

#include <sys/types.h>

#include <cstdint>
#include <optional>
#include <string>

// What /proc tells of file descriptors. None of it makes a request of the file system that they are in.
namespace tailorfs {

// The id of the mount at `path`, as descriptors show it.
std::optional<uint64_t> mount_id_at(const std::string& path);

// Gives the thread itself if that is not known.
pid_t process_of(pid_t thread);

// Whether the thread surely has a descriptor that writes, and does not append, to this file, through that mount or a
// copy of it.
bool has_writable_descriptor(pid_t thread, uint64_t mount_id, uint64_t file_id);

// False only if the thread surely has no descriptor that writes or appends to a file with this id.
bool may_write_to(pid_t thread, uint64_t file_id);

}  // namespace tailorfs
