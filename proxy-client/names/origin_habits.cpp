#include "proxy-client/names/origin_habits.h"

#include <sys/stat.h>

#include "common/hash.h"
#include "common/pack.h"
#include "rpc/delayed_names.h"

namespace tailorfs {
namespace {

uint64_t habit_key(const Credential& who, const Handle& directory = {}) { return hash64(pack(who, directory)); }

}  // namespace

bool OriginHabits::Identity::is_in(uint32_t gid, const Credential& credential) const {
  return is_root() || (group_is_own && group == gid) || (uid == credential.uid && credential.in_group(gid));
}

std::optional<uint32_t> OriginHabits::Identity::group_in(const Attributes& directory) const {
  if ((directory.mode & S_ISGID) != 0) return directory.gid;
  return group_is_own || group == directory.gid ? group : std::nullopt;
}

void OriginHabits::learn(const Credential& who, const CreateArgs& args, const CreateReply& reply) {
  if (!reply.ok() || reply.existed || !reply.attributes || !reply.directory_wcc.before || !reply.directory_wcc.after ||
      args.attributes.uid || args.attributes.gid || (reply.attributes->file_id & link::kForeignFileId) != 0) {
    return;
  }
  const Attributes& made = *reply.attributes;
  const Attributes& directory = *reply.directory_wcc.after;
  Identity identity = identity_of(who).value_or(Identity());
  identity.uid = made.uid;
  if ((directory.mode & S_ISGID) == 0) {
    identity.group_is_own = made.gid != directory.gid || (identity.group_is_own && identity.group == made.gid);
    identity.group = made.gid;
  }
  identities_.put(habit_key(who), identity);

  if (!surviving_mode(who, args.directory)) modes_.put(habit_key(who, args.directory), std::make_shared<uint32_t>());
  const bool has_mode = args.attributes.mode && args.type != FileType::symlink && args.mode != CreateMode::exclusive;
  if (has_mode && (made.mode & ACCESSPERMS & ~*args.attributes.mode) == 0)
    **modes_.find(habit_key(who, args.directory)) |= made.mode & ACCESSPERMS;
  if (args.type == FileType::directory && reply.file) inherit(who, args.directory, *reply.file);
}

void OriginHabits::inherit(const Credential& who, const Handle& parent, const Handle& child) {
  if (const auto* mode = modes_.find(habit_key(who, parent))) modes_.put(habit_key(who, child), *mode);
}

void OriginHabits::forget(const Credential& who, const Handle& directory) { modes_.erase(habit_key(who, directory)); }

std::optional<OriginHabits::Identity> OriginHabits::identity_of(const Credential& who) {
  const Identity* identity = identities_.find(habit_key(who));
  return identity == nullptr ? std::nullopt : std::optional(*identity);
}

std::optional<uint32_t> OriginHabits::surviving_mode(const Credential& who, const Handle& directory) {
  const auto* mode = modes_.find(habit_key(who, directory));
  return mode == nullptr ? std::nullopt : std::optional(**mode);
}

}  // namespace tailorfs
