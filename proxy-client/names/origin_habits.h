#pragma once

#include "common/lru.h"
#include "proxy-client/names/origin_limits.h"

namespace tailorfs {

// What the origin has shown of its ways, in answers to calls that went through. Squashing, mount options and default
// ACLs are not in any attribute, so nothing about them is assumed.
class OriginHabits {
 public:
  // Who a credential is at the origin.
  struct Identity {
    uint32_t uid = 0;
    std::optional<uint32_t> group;  // Of a new file in a directory without the set-group-id bit.
    bool group_is_own = false;      // And not merely that of the directory where it was seen.

    bool is_root() const { return uid == 0; }
    bool owns(const Attributes& file) const { return is_root() || uid == file.uid; }
    bool is_in(uint32_t gid, const Credential& credential) const;
    std::optional<uint32_t> group_in(const Attributes& directory) const;
  };

  // From a create that made a file.
  void learn(const Credential& who, const CreateArgs& args, const CreateReply& reply);
  // A new directory has its parent's default ACL.
  void inherit(const Credential& who, const Handle& parent, const Handle& child);
  // The directory is gone.
  void forget(const Credential& who, const Handle& directory);

  std::optional<Identity> identity_of(const Credential& who);
  // The bits of a mode that are known to reach the credential's new files there. Nothing before its first create.
  std::optional<uint32_t> surviving_mode(const Credential& who, const Handle& directory);

  OriginLimits limits;

 private:
  Lru<uint64_t, Identity> identities_{256};
  Lru<uint64_t, std::shared_ptr<uint32_t>> modes_{32768};
};

}  // namespace tailorfs
