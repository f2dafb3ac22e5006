#include "proxy-client/pending/names/local_namespace.h"

#include <sys/stat.h>

#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

// Every origin takes this.
constexpr size_t kSafeTargetLength = 1023;
constexpr uint64_t kNewDirectorySize = 4096;
constexpr uint32_t kPrivateMode = S_IRUSR | S_IWUSR;
constexpr size_t kMostStudied = 2048;
constexpr Duration kSameMoment = 100us;  // The server moves a ctime a little, to make it unique.

bool is_directory(const Node& node) { return node.attributes.type == FileType::directory; }

bool is_ordinary(FileType type) {
  return type == FileType::regular || type == FileType::directory || type == FileType::symlink;
}

bool fits_nfs(const NewTime& time) {
  const Duration since_epoch = time.time.time_since_epoch();
  return time.how != NewTime::How::given || (since_epoch >= 0s && since_epoch < std::chrono::seconds(INT32_MAX));
}

// An exclusive create keeps its verifier in the times until the client sets them.
std::pair<WallTime, WallTime> verifier_times(Verifier verifier) {
  const auto bits = static_cast<uint64_t>(verifier);
  return {WallTime(std::chrono::seconds(bits >> 32 & INT32_MAX)), WallTime(std::chrono::seconds(bits & INT32_MAX))};
}

bool may_hold_verifier(const Attributes& file) {
  const auto is_whole = [](WallTime time) { return time.time_since_epoch() % 1s == 0s; };
  return file.type == FileType::regular && file.size == 0 && (file.mode & ~kPrivateMode) == 0 && is_whole(file.atime) &&
         is_whole(file.mtime);
}

}  // namespace

uint32_t owner_access(const CreateRules::Identity& who, const Attributes& file) {
  const bool is_folder = file.type == FileType::directory;
  uint32_t mode = file.mode;
  if (who.is_root()) mode = kPrivateMode | (is_folder || (mode & (S_IXUSR | S_IXGRP | S_IXOTH)) != 0 ? S_IXUSR : 0);
  uint32_t granted = (mode & S_IRUSR) != 0 ? may::read : 0;
  if ((mode & S_IXUSR) != 0) granted |= is_folder ? may::lookup : may::execute;
  const uint32_t to_write = is_folder ? S_IWUSR | S_IXUSR : S_IWUSR;
  if ((mode & to_write) == to_write) granted |= may::modify | may::extend | (is_folder ? may::remove : 0);
  return granted;
}

LocalNamespace::LocalNamespace(Parts parts, const Credential& who, bool has_space)
    : parts_(parts), who_(who), identity_(parts.rules.identity_of(who)), has_space_(has_space) {}

std::optional<Node> LocalNamespace::known(const Handle& file) {
  if (parts_.metadata.is_in_unlisted(file)) return std::nullopt;
  const Node* node = parts_.cache.usable(file);
  if (node == nullptr || (node->attributes.file_id & link::kForeignFileId) != 0) return std::nullopt;
  const DirtyFiles::Pointer dirty = parts_.dirty.find(file);
  if (dirty != nullptr && (!dirty->is_exclusive() || dirty->delivery().has_lost())) return std::nullopt;
  return *node;
}

std::optional<LocalNamespace::Slot> LocalNamespace::slot(const Handle& directory, const std::string& name) {
  constexpr uint32_t kRights = may::lookup | may::modify | may::extend | may::remove;
  std::optional<Node> folder = known(directory);
  if (!folder || !is_directory(*folder) || (folder->access_of(who_).value_or(0) & kRights) != kRights ||
      check_name(name) != Status::ok || is_dot_or_dot_dot(name) || parts_.metadata.may_be_unlisted(name)) {
    return std::nullopt;
  }
  const auto entry = parts_.metadata.find_name(*folder, name);
  if (!entry) return std::nullopt;
  Slot found{std::move(*folder)};
  if (!entry->exists) return found;
  if (entry->file) found.file = known(*entry->file);
  return found.file ? std::optional(std::move(found)) : std::nullopt;
}

bool LocalNamespace::may_add(const std::string& name) const {
  return has_space_ && parts_.rules.limits.takes_name(name);
}

bool LocalNamespace::may_gain_link(const Attributes& file) const {
  return has_space_ && parts_.rules.limits.takes_link_to(file);
}

bool LocalNamespace::may_take(const Slot& slot) const {
  if ((slot.directory.attributes.mode & S_ISVTX) == 0) return true;
  return identity_ && (identity_->owns(slot.directory.attributes) || identity_->owns(slot.file->attributes));
}

std::optional<bool> LocalNamespace::is_empty(const Node& directory) {
  constexpr size_t kStep = 16;
  auto names = parts_.metadata.names_from(directory.file, 0, "", kStep);
  while (!names.empty()) {
    const auto is_entry = [](const MetadataCache::Name& name) {
      return name.is_listed() && !is_dot_or_dot_dot(name.name);
    };
    if (std::ranges::any_of(names, is_entry)) return false;
    const std::string last = names.back().name;
    names = parts_.metadata.names_from(directory.file, name_position(last), last + '\0', kStep);
  }
  return directory.listed_to == Node::kWhole ? std::optional(true) : std::nullopt;
}

std::optional<link::NameChange::Victim> LocalNamespace::victim(const Node& file) {
  const bool goes = is_directory(file) || file.attributes.links == 1;
  const DirtyFiles::Pointer dirty = parts_.dirty.find(file.file);
  // The other names of a file from the origin may be where the server cannot reach them.
  if (dirty != nullptr && !goes && !link::is_minted(file.file)) return std::nullopt;
  return {{file.file, goes, dirty != nullptr ? dirty->base() : Wcc::Before::of(file.attributes)}};
}

link::NameChange LocalNamespace::change(link::NameChange::Kind kind, const Node& file) const {
  return {.kind = kind, .credential = who_, .file = file.file, .type = file.attributes.type};
}

std::optional<Forecast> LocalNamespace::create_existing(const CreateArgs& args, const Node& file) {
  const Attributes& found = file.attributes;
  if (args.type != FileType::regular || args.mode == CreateMode::guarded) return Forecast{Status::exists};
  if (found.type != FileType::regular) return std::nullopt;
  if (args.mode == CreateMode::unchecked) return Forecast{.existing = file.file};
  // An empty file may be this very create's.
  return found.size > 0 ? std::optional(Forecast{Status::exists}) : std::nullopt;
}

// A new default ACL moves the folder's ctime and not its mtime. If the two are equal, a name has changed since, most
// likely for a file that was made under the present rules.
void LocalNamespace::study(const Handle& folder) {
  if (parts_.rules.mode_rule(who_, folder)) return;
  const Node* node = parts_.cache.usable(folder);
  if (node == nullptr || node->listed_to != Node::kWhole) return;
  uint32_t surviving = 0;
  if (std::chrono::abs(node->attributes.ctime - node->attributes.mtime) <= kSameMoment) {
    const auto names = parts_.metadata.names_from(folder, 0, "", kMostStudied);
    WallTime newest = WallTime::min();
    for (const MetadataCache::Name& name : names) {
      node = name.file && !is_dot_or_dot_dot(name.name) ? parts_.metadata.find(*name.file) : nullptr;
      if (node == nullptr || node->attributes.type == FileType::symlink || node->attributes.ctime < newest) continue;
      newest = node->attributes.ctime;
      const uint32_t mode = node->attributes.mode & ACCESSPERMS;
      surviving = S_IRWXU | mode | (mode & (S_IRGRP | S_IROTH)) >> 2;  // Who may read, may also search or execute.
    }
    if (names.size() == kMostStudied) surviving = 0;
  }
  parts_.rules.presume(who_, folder, surviving);
}

std::optional<uint32_t> LocalNamespace::new_mode(const CreateArgs& args) {
  const auto rule = parts_.rules.mode_rule(who_, args.directory);
  if (!rule) return std::nullopt;
  // Bits that the umask would take can be the work of a default ACL.
  if (rule->is_presumed && (rule->surviving == 0 || (rule->surviving & args.masked_bits) != 0 || args.is_exclusive() ||
                            !parts_.rules.may_presume(who_))) {
    return std::nullopt;
  }
  if (args.type == FileType::symlink) {
    const bool is_plain = !args.target.empty() && args.target.size() <= kSafeTargetLength &&
                          args.target.find('\0') == std::string::npos &&
                          parts_.rules.limits.has_property(FsinfoReply::kSymlinks);
    return is_plain ? std::optional<uint32_t>(ACCESSPERMS) : std::nullopt;
  }
  // NFS leaves this mode to the server, and the client sets its own next. Only the server can tell that from a chmod.
  if (args.is_exclusive()) return rule->default_acl ? std::nullopt : std::optional(kPrivateMode);
  const std::optional<uint32_t>& mode = args.attributes.mode;
  if (!mode || (*mode & ALLPERMS & ~(rule->default_acl ? ACCESSPERMS : rule->surviving)) != 0) return std::nullopt;
  return (rule->default_acl ? (*mode | args.masked_bits) & *rule->default_acl : *mode) & ACCESSPERMS;
}

std::optional<Forecast> LocalNamespace::foretell(const CreateArgs& args) {
  const std::optional<Slot> place = slot(args.directory, args.name);
  if (!place || !is_ordinary(args.type)) return std::nullopt;
  if (place->file) return create_existing(args, *place->file);
  if (!identity_ || !may_add(args.name)) return std::nullopt;

  const Attributes& parent = place->directory.attributes;
  const NewAttributes& wanted = args.attributes;
  const bool is_folder = args.type == FileType::directory;
  const std::optional<uint32_t> mode = new_mode(args);
  const std::optional<uint32_t> group = identity_->group_in(parent);
  if (!mode || !group || wanted.uid.value_or(identity_->uid) != identity_->uid ||
      wanted.gid.value_or(*group) != *group || wanted.size.value_or(0) != 0 || !fits_nfs(wanted.atime) ||
      !fits_nfs(wanted.mtime) || (is_folder && !may_gain_link(parent))) {
    return std::nullopt;
  }

  const Handle file = link::mint_handle(parts_.runtime);
  const auto time = [now = parts_.runtime.wall_time()](const NewTime& given) {
    return given.how == NewTime::How::given ? given.time : now;
  };
  Attributes made{.type = args.type,
                  .mode = *mode | (is_folder ? parent.mode & S_ISGID : 0),
                  .links = is_folder ? std::min(parent.links, 2U) : 1,  // Some file systems count no subdirectories.
                  .uid = identity_->uid,
                  .gid = *group,
                  .size = is_folder ? kNewDirectorySize : args.target.size(),
                  .fsid = parent.fsid,
                  .file_id = link::minted_file_id(file),
                  .atime = time(wanted.atime),
                  .mtime = time(wanted.mtime),
                  .seen = parent.seen};
  if (args.is_exclusive()) std::tie(made.atime, made.mtime) = verifier_times(args.verifier);
  const link::NameChange create{.kind = link::NameChange::Kind::create,
                                .credential = who_,
                                .file = file,
                                .to = {args.directory, args.name},
                                .type = args.type,
                                .attributes = {.mode = mode,
                                               .atime = {NewTime::How::given, made.atime},
                                               .mtime = {NewTime::How::given, made.mtime}},
                                .target = args.target,
                                .prior = link::NameChange::Prior{.mode = *mode & args.masked_bits}};
  return Forecast{.change = create, .made = made};
}

std::optional<Forecast> LocalNamespace::foretell(const RemoveArgs& args) {
  const std::optional<Slot> place = slot(args.directory, args.name);
  if (!place) return std::nullopt;
  if (!place->file) return Forecast{Status::no_entry};
  const Node& file = *place->file;
  if (is_directory(file) != args.is_directory || !may_take(*place)) return std::nullopt;
  if (args.is_directory) {
    const std::optional<bool> empty = is_empty(file);
    if (!empty) return std::nullopt;
    if (!*empty) return Forecast{Status::not_empty};
  }
  link::NameChange remove = change(link::NameChange::Kind::remove, file);
  remove.from = {args.directory, args.name};
  remove.victim = victim(file);
  return remove.victim ? std::optional(Forecast{.change = remove}) : std::nullopt;
}

bool LocalNamespace::is_child(const Node& directory, const Node& parent) {
  const auto name = directory.name.empty() ? std::nullopt : parts_.metadata.find_name(parent, directory.name);
  return name && name->exists && name->file == directory.file;
}

// Only by one level. Whether a longer move ends in its own subtree depends on directories that it does not hold.
bool LocalNamespace::may_move_directory(const Slot& from, const Slot& to) {
  if (from.directory.file == to.directory.file) return true;
  const Node& moved = *from.file;
  return moved.file != to.directory.file && (moved.access_of(who_).value_or(0) & may::modify) != 0 &&
         may_gain_link(to.directory.attributes) &&
         (is_child(to.directory, from.directory) || is_child(from.directory, to.directory));
}

std::optional<Forecast> LocalNamespace::foretell(const RenameArgs& args) {
  const std::optional<Slot> from = slot(args.from_directory, args.from_name);
  const std::optional<Slot> to = slot(args.to_directory, args.to_name);
  if (!from || !to || !may_add(args.to_name)) return std::nullopt;
  if (!from->file) return Forecast{Status::no_entry};
  const Node& moved = *from->file;
  if (!may_take(*from) || (is_directory(moved) && !may_move_directory(*from, *to))) return std::nullopt;

  link::NameChange rename = change(link::NameChange::Kind::rename, moved);
  rename.from = {args.from_directory, args.from_name};
  rename.to = {args.to_directory, args.to_name};
  if (!to->file) return Forecast{.change = rename};
  const Node& replaced = *to->file;
  const DirtyFiles::Pointer dirty = parts_.dirty.find(moved.file);
  if (replaced.file == moved.file || is_directory(replaced) != is_directory(moved) || !may_take(*to) ||
      (is_directory(replaced) && !is_empty(replaced).value_or(false)) ||
      (dirty != nullptr && dirty->delivery().failure() != Status::ok)) {
    return std::nullopt;
  }
  rename.victim = victim(replaced);
  return rename.victim ? std::optional(Forecast{.change = rename}) : std::nullopt;
}

std::optional<Forecast> LocalNamespace::foretell(const LinkArgs& args) {
  const std::optional<Slot> place = slot(args.directory, args.name);
  const std::optional<Node> file = known(args.file);
  // Linux lets others than the owner link a file only under conditions that depend on its settings.
  if (!place || !file || file->attributes.type != FileType::regular || !identity_ || !identity_->owns(file->attributes))
    return std::nullopt;
  if (place->file) return Forecast{Status::exists};
  if (!may_add(args.name) || !may_gain_link(file->attributes) ||
      !parts_.rules.limits.has_property(FsinfoReply::kHardLinks)) {
    return std::nullopt;
  }
  link::NameChange second_name = change(link::NameChange::Kind::link, *file);
  second_name.to = {args.directory, args.name};
  return Forecast{.change = second_name};
}

bool LocalNamespace::may_set(const Attributes& file, const NewAttributes& changes) const {
  if (!identity_ || !identity_->owns(file) || !is_ordinary(file.type) || changes.size || !fits_nfs(changes.atime) ||
      !fits_nfs(changes.mtime)) {
    return false;
  }
  const bool is_folder = file.type == FileType::directory;
  const uint32_t gid = changes.gid.value_or(file.gid);
  if (changes.uid || changes.gid) {
    // A new owner clears a program's privilege, counts against another quota, and may be one that the origin lacks.
    if (!has_space_ || (!is_folder && (file.mode & (S_ISUID | S_ISGID)) != 0)) return false;
    if (changes.uid == UINT32_MAX || changes.gid == UINT32_MAX) return false;
    if (changes.uid.value_or(file.uid) != file.uid && !identity_->is_root()) return false;
    if (gid != file.gid && !identity_->is_in(gid, who_)) return false;
  }
  if (!changes.mode) return true;
  const uint32_t mode = *changes.mode & ALLPERMS;
  if (!is_folder) return file.type == FileType::regular && (mode & ~ACCESSPERMS) == 0;
  // A directory origin without privilege reaches a file only through directories that it may search.
  return (mode & S_IXUSR) != 0 && (mode & S_ISUID) == 0 && ((mode & S_ISGID) == 0 || identity_->is_in(gid, who_));
}

std::optional<Forecast> LocalNamespace::foretell(const SetattrArgs& args) {
  const std::optional<Node> file = known(args.file);
  const DirtyFiles::Pointer dirty = parts_.dirty.find(args.file);
  // The delayed content must still be let in afterwards, as that of the owner or root is.
  if (!file || args.guard || !may_set(file->attributes, args.changes) ||
      (dirty != nullptr && dirty->writer() != who_)) {
    return std::nullopt;
  }
  // The mode that finishes an exclusive create at the origin is subject to a default ACL.
  if (args.changes.mode && !link::is_minted(args.file) && may_hold_verifier(file->attributes)) {
    const auto rule = parts_.rules.mode_rule(who_, file->parent);
    if (!rule || rule->default_acl || rule->is_presumed) return std::nullopt;
  }
  link::NameChange setattr = change(link::NameChange::Kind::setattr, *file);
  const Attributes& now = file->attributes;
  setattr.prior = {now.mode, now.uid, now.gid, Wcc::Before::of(now)};
  NewAttributes& changes = setattr.attributes = args.changes;
  const bool is_time_kept = changes.atime.how == NewTime::How::keep && changes.mtime.how == NewTime::How::keep;
  if (is_time_kept && !changes.mode && !changes.uid && !changes.gid) return std::nullopt;
  if (changes.mode) *changes.mode &= ALLPERMS;
  if (changes.uid == now.uid) changes.uid.reset();
  if (changes.gid == now.gid) changes.gid.reset();
  for (NewTime* time : {&changes.atime, &changes.mtime}) {
    if (time->how == NewTime::How::server_time) *time = {NewTime::How::given, parts_.runtime.wall_time()};
  }
  return Forecast{.change = setattr};
}

}  // namespace tailorfs
