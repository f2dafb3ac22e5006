#pragma once

#include "rpc/fs/types.h"

namespace tailorfs {

// As whom a session's callers act at the origin.
struct Identity {
  // The numbers are part of the link protocol.
  enum class Rule : uint8_t { pass, squash_root, fixed };

  // Mapping twice changes nothing more.
  Credential map(Credential caller) const {
    if (rule == Rule::pass) return caller;
    if (rule == Rule::fixed) return {uid, gid};
    const auto squash = [](uint32_t& id) { id = id == 0 ? Credential::kNobody : id; };
    squash(caller.uid);
    squash(caller.gid);
    for (uint32_t& group : std::span(caller.group_slots).first(caller.group_count)) squash(group);
    return caller;
  }

  bool operator==(const Identity&) const = default;
  static auto fields(auto& self) { return std::tie(self.rule, self.uid, self.gid); }

  Rule rule = Rule::pass;
  uint32_t uid = 0;  // For Rule::fixed.
  uint32_t gid = 0;
};

}  // namespace tailorfs
