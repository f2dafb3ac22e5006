#pragma once

#include <sys/stat.h>
#include <sys/statvfs.h>

#include "rpc/fs/operations.h"

// Translations between the kernel's structures and ours.
namespace tailorfs {

mode_t type_bits(FileType type);
struct stat to_stat(const Attributes& attributes);
struct statvfs to_statvfs(const FsstatReply& reply);
// Everything but the directory.
CreateArgs to_create_args(const char* name, mode_t mode, mode_t umask, dev_t device = 0, const char* target = "");
// The ACCESS bits that stand for a set of R_OK, W_OK and X_OK.
uint32_t to_access(int mask, FileType type);

}  // namespace tailorfs
