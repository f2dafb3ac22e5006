#include "proxy-client/pending/names/create_rules.h"

#include <sys/stat.h>

#include "common/base/hash.h"
#include "common/base/pack.h"
#include "rpc/link/delayed_names.h"

namespace tailorfs {
namespace {

constexpr size_t kMaxCredentials = 256;  // For one directory.
constexpr uint32_t kTellingCreates = 2;

uint64_t rule_key(const Credential& who) { return hash64(pack(who)); }

}  // namespace

bool CreateRules::Identity::is_in(uint32_t gid, const Credential& credential) const {
  return is_root() || (group_is_own && group == gid) || (uid == credential.uid && credential.in_group(gid));
}

std::optional<uint32_t> CreateRules::Identity::group_in(const Attributes& directory) const {
  if ((directory.mode & S_ISGID) != 0) return directory.gid;
  return group_is_own || group == directory.gid ? group : std::nullopt;
}

void CreateRules::learn(const Credential& who, const CreateArgs& args, const CreateReply& reply) {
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
  const bool has_mode = args.attributes.mode && args.type != FileType::symlink && args.mode != CreateMode::exclusive;
  const bool is_altered = reply.default_acl || (has_mode && ((made.mode ^ *args.attributes.mode) & ACCESSPERMS) != 0);
  identity.has_met_acl = identity.has_met_acl || is_altered;
  if (has_mode && !is_altered) identity.plain_creates = std::min(identity.plain_creates + 1, kTellingCreates);
  identities_.put(rule_key(who), identity);

  std::shared_ptr<ModeRule> rule = mode_rule(who, args.directory);
  if (!rule || rule->is_presumed || rule->default_acl != reply.default_acl) {
    rule = std::make_shared<ModeRule>(ModeRule{.default_acl = reply.default_acl});
    set_mode_rule(who, args.directory, rule);
  }
  if (has_mode && (made.mode & ACCESSPERMS & ~*args.attributes.mode) == 0) rule->surviving |= made.mode & ACCESSPERMS;
  if (args.type == FileType::directory && reply.file) inherit(who, args.directory, *reply.file);
}

void CreateRules::inherit(const Credential& who, const Handle& parent, const Handle& child) {
  if (const auto rule = mode_rule(who, parent)) set_mode_rule(who, child, rule);
}

bool CreateRules::may_presume(const Credential& who) {
  const std::optional<Identity> identity = identity_of(who);
  return identity && identity->plain_creates >= kTellingCreates && !identity->has_met_acl;
}

void CreateRules::presume(const Credential& who, const Handle& directory, uint32_t surviving) {
  set_mode_rule(who, directory, std::make_shared<ModeRule>(ModeRule{.surviving = surviving, .is_presumed = true}));
}

void CreateRules::set_mode_rule(const Credential& who, const Handle& directory, std::shared_ptr<ModeRule> rule) {
  ModeRules* known = modes_.find(directory);
  ModeRules rules = known == nullptr ? ModeRules() : std::move(*known);
  if (rules.size() >= kMaxCredentials) rules.clear();
  rules[rule_key(who)] = std::move(rule);
  const size_t weight = rules.size();
  modes_.put(directory, std::move(rules), weight);
}

std::optional<CreateRules::Identity> CreateRules::identity_of(const Credential& who) {
  const Identity* identity = identities_.find(rule_key(who));
  return identity == nullptr ? std::nullopt : std::optional(*identity);
}

std::shared_ptr<CreateRules::ModeRule> CreateRules::mode_rule(const Credential& who, const Handle& directory) {
  const ModeRules* rules = modes_.find(directory);
  if (rules == nullptr) return nullptr;
  const auto rule = rules->find(rule_key(who));
  return rule == rules->end() ? nullptr : rule->second;
}

}  // namespace tailorfs
