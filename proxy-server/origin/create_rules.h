#pragma once

#include "proxy-server/origin/local_tree.h"

// What decides the mode of a new file, besides the call that makes it.
namespace tailorfs {

// The permission bits that the directory's default ACL lets a new file have, if it has one.
std::optional<uint32_t> default_acl_of(const LocalFile& directory);

// While it lives, this thread has no umask, unless a container forbids it to differ from the other threads.
class NoUmask {
 public:
  NoUmask();
  NoUmask(const NoUmask&) = delete;
  ~NoUmask();

  bool is_in_effect() const { return usual_.has_value(); }

 private:
  std::optional<mode_t> usual_;
};

}  // namespace tailorfs
