#pragma once

#include <map>
#include <memory>

#include "common/base/lru.h"
#include "proxy-client/pending/names/origin_limits.h"

namespace tailorfs {

// What the origin has shown of its ways, in answers to calls that went through. Squashing, mount options and default
// ACLs are not in any attribute.
class CreateRules {
 public:
  // Who a credential is at the origin.
  struct Identity {
    uint32_t uid = 0;
    std::optional<uint32_t> group;  // Of a new file in a directory without the set-group-id bit.
    bool group_is_own = false;      // And not merely that of the directory where it was seen.
    uint32_t plain_creates = 0;     // That gave their file just the mode that was asked for.
    bool has_met_acl = false;       // One did not.

    bool is_root() const { return uid == 0; }
    bool owns(const Attributes& file) const { return is_root() || uid == file.uid; }
    bool is_in(uint32_t gid, const Credential& credential) const;
    std::optional<uint32_t> group_in(const Attributes& directory) const;
  };
  // What becomes of the mode of one credential's new files in a directory.
  struct ModeRule {
    uint32_t surviving = 0;               // The bits that have been seen to reach a file.
    std::optional<uint32_t> default_acl;  // See CreateReply.
    bool is_presumed = false;             // No create has shown it; the directory's newest file has.
  };

  // From a create that made a file.
  void learn(const Credential& who, const CreateArgs& args, const CreateReply& reply);
  // A new directory has its parent's default ACL.
  void inherit(const Credential& who, const Handle& parent, const Handle& child);
  // Whether this credential's creates suggest that the origin leaves modes alone.
  bool may_presume(const Credential& who);
  // `surviving` is zero if the directory gives no hint.
  void presume(const Credential& who, const Handle& directory, uint32_t surviving);
  // The directory is gone, or others may have changed its default ACL.
  void forget(const Handle& directory) { modes_.erase(directory); }

  std::optional<Identity> identity_of(const Credential& who);
  // Nothing before the credential's first create there.
  std::shared_ptr<ModeRule> mode_rule(const Credential& who, const Handle& directory);

  OriginLimits limits;

 private:
  using ModeRules = std::map<uint64_t, std::shared_ptr<ModeRule>>;  // By credential.

  void set_mode_rule(const Credential& who, const Handle& directory, std::shared_ptr<ModeRule> rule);

  Lru<uint64_t, Identity> identities_{256};
  Lru<Handle, ModeRules> modes_{32768};
};

}  // namespace tailorfs
