#include "rpc/fs/status.h"

#include <array>
#include <cerrno>
#include <system_error>
#include <utility>

namespace tailorfs {
namespace {

// Either direction takes the first match.
constexpr auto kErrnos = std::to_array<std::pair<Status, int>>({
    {Status::ok, 0},
    {Status::not_owner, EPERM},
    {Status::no_entry, ENOENT},
    {Status::io, EIO},
    {Status::no_device_or_address, ENXIO},
    {Status::access, EACCES},
    {Status::exists, EEXIST},
    {Status::cross_device, EXDEV},
    {Status::no_device, ENODEV},
    {Status::not_directory, ENOTDIR},
    {Status::is_directory, EISDIR},
    {Status::invalid, EINVAL},
    {Status::file_too_big, EFBIG},
    {Status::no_space, ENOSPC},
    {Status::read_only, EROFS},
    {Status::too_many_links, EMLINK},
    {Status::name_too_long, ENAMETOOLONG},
    {Status::not_empty, ENOTEMPTY},
    {Status::quota, EDQUOT},
    {Status::stale, ESTALE},
    {Status::remote, EREMOTE},
    {Status::not_supported, EOPNOTSUPP},
    {Status::bad_handle, ESTALE},
    {Status::bad_cookie, EINVAL},
    {Status::too_small, EINVAL},
    {Status::bad_type, EINVAL},
    {Status::jukebox, EAGAIN},
    {Status::timed_out, ETIMEDOUT},
});

}  // namespace

int to_errno(Status status) {
  for (const auto& [known, code] : kErrnos) {
    if (known == status) return code;
  }
  return EIO;
}

Status from_errno(int code) {
  if (code == ETIMEDOUT) return Status::io;  // A disk's time-out is not ours.
  for (const auto& [status, known] : kErrnos) {
    if (known == code) return status;
  }
  return Status::io;
}

std::string describe(Status status) { return std::generic_category().message(to_errno(status)); }

}  // namespace tailorfs
