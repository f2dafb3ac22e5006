#include "proxy-client/front/posix/kernel_types.h"

#include <sys/sysmacros.h>
#include <unistd.h>

#include <array>

namespace tailorfs {
namespace {

constexpr auto kTypes = std::to_array<std::pair<FileType, mode_t>>({
    {FileType::regular, S_IFREG},
    {FileType::directory, S_IFDIR},
    {FileType::block_device, S_IFBLK},
    {FileType::character_device, S_IFCHR},
    {FileType::symlink, S_IFLNK},
    {FileType::socket, S_IFSOCK},
    {FileType::fifo, S_IFIFO},
});

timespec to_timespec(WallTime time) {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(time);
  return {seconds.time_since_epoch().count(), (time - seconds).count()};
}

}  // namespace

mode_t type_bits(FileType type) {
  for (const auto& [known, bits] : kTypes) {
    if (known == type) return bits;
  }
  return S_IFREG;
}

struct stat to_stat(const Attributes& attributes) {
  struct stat result{};
  result.st_ino = attributes.file_id;
  result.st_mode = type_bits(attributes.type) | (attributes.mode & ALLPERMS);
  result.st_nlink = attributes.links;
  result.st_uid = attributes.uid;
  result.st_gid = attributes.gid;
  result.st_rdev = makedev(attributes.device.major, attributes.device.minor);
  result.st_size = static_cast<off_t>(attributes.size);
  result.st_blksize = 128 * KiB;  // Programs size their buffers by it.
  result.st_blocks = static_cast<blkcnt_t>((attributes.used + S_BLKSIZE - 1) / S_BLKSIZE);
  result.st_atim = to_timespec(attributes.atime);
  result.st_mtim = to_timespec(attributes.mtime);
  result.st_ctim = to_timespec(attributes.ctime);
  return result;
}

struct statvfs to_statvfs(const FsstatReply& reply) {
  constexpr uint64_t kBlock = 4 * KiB;
  struct statvfs result{};
  result.f_bsize = result.f_frsize = kBlock;
  result.f_blocks = reply.total_bytes / kBlock;
  result.f_bfree = reply.free_bytes / kBlock;
  result.f_bavail = reply.available_bytes / kBlock;
  result.f_files = reply.total_files;
  result.f_ffree = reply.free_files;
  result.f_favail = reply.available_files;
  result.f_namemax = kMaxNameLength;
  return result;
}

CreateArgs to_create_args(const char* name, mode_t mode, mode_t umask, dev_t device, const char* target) {
  CreateArgs args{.name = name, .target = target, .device = {major(device), minor(device)}};
  args.set_mode(mode & ALLPERMS, umask);
  for (const auto& [type, bits] : kTypes) {
    if (bits == (mode & S_IFMT)) args.type = type;
  }
  return args;
}

uint32_t to_access(int mask, FileType type) {
  uint32_t wanted = 0;
  if ((mask & R_OK) != 0) wanted |= may::read;
  if ((mask & W_OK) != 0) wanted |= may::modify;
  if ((mask & X_OK) != 0) wanted |= type == FileType::directory ? may::lookup : may::execute;
  return wanted;
}

}  // namespace tailorfs
