#include "proxy-server/origin/create_rules.h"

#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <sched.h>
#include <sys/stat.h>
#include <sys/xattr.h>

#include <cstring>

namespace tailorfs {

std::optional<uint32_t> default_acl_of(const LocalFile& directory) {
  const auto get = [path = directory.alias()](std::string& into) {
    return getxattr(path.c_str(), "system.posix_acl_default", into.data(), into.size());
  };
  std::string acl;
  const ssize_t room = get(acl);
  if (room <= 0) return std::nullopt;
  acl.resize(room);
  if (get(acl) != room) return std::nullopt;

  uint32_t bits = 0;
  posix_acl_xattr_entry entry{};
  for (size_t at = sizeof(posix_acl_xattr_header); at + sizeof entry <= acl.size(); at += sizeof entry) {
    std::memcpy(&entry, &acl[at], sizeof entry);
    const uint32_t rights = le16toh(entry.e_perm) & S_IRWXO;
    switch (le16toh(entry.e_tag)) {
      case ACL_USER_OBJ: bits |= rights << 6; break;
      // A mask comes after the group, and takes its place in the mode.
      case ACL_GROUP_OBJ:
      case ACL_MASK: bits = (bits & ~S_IRWXG) | rights << 3; break;
      case ACL_OTHER: bits |= rights; break;
      default: break;
    }
  }
  return bits;
}

NoUmask::NoUmask() {
  thread_local const bool has_own_umask = unshare(CLONE_FS) == 0;
  if (has_own_umask) usual_ = umask(0);
}

NoUmask::~NoUmask() {
  if (usual_) umask(*usual_);
}

}  // namespace tailorfs
