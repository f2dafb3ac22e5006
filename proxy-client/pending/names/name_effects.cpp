#include "proxy-client/pending/names/name_effects.h"

#include "proxy-client/pending/names/shortcuts.h"
#include "rpc/fs/random_request.h"

namespace tailorfs {

std::optional<NameEffects::Befores> NameEffects::record(const Caller& caller, const Forecast& forecast) {
  const WallTime now = parts_.runtime.wall_time();
  DelayedName name{*forecast.change, now, now};
  link::NameChange& change = name.change;
  change.request = caller.request;
  if (change.request.empty()) change.request = random_request(parts_.runtime);
  Befores befores;
  for (const Handle& file : change.files()) {
    const std::optional<Attributes> before = shown(file);
    if (!before) continue;
    befores.emplace(file, Wcc::Before::of(*before));
    name.ctime = std::max(name.ctime, before->ctime + 1ns);  // A ctime that is shown twice hides a change.
  }
  const auto path_of = [&](const link::EntryRef& place) {
    std::string path = parts_.metadata.path_of(place.empty() ? change.file : place.directory);
    if (!place.empty()) path += (path.empty() ? "" : "/") + place.name;
    return path.substr(0, kMaxPathLength);
  };
  name.path = path_of(change.to.empty() ? change.from : change.to);
  if (change.kind == link::NameChange::Kind::rename) name.old_path = path_of(change.from);

  const bool is_setattr = change.kind == link::NameChange::Kind::setattr;
  if (!(is_setattr ? record_attributes(name, caller.request) : record_names(name, caller.request))) return std::nullopt;
  show(forecast, name);
  parts_.flusher.note_growth(change.victim);
  const NewTime& mtime = change.attributes.mtime;
  if (is_setattr && link::is_minted(change.file) && mtime.how == NewTime::How::given && mtime.time < now - 1s)
    parts_.flusher.note_copy(change.file);
  return befores;
}

std::optional<Attributes> NameEffects::shown(const Handle& file) {
  const Node* node = parts_.metadata.find(file);
  if (node == nullptr) return std::nullopt;
  Attributes attributes = node->attributes;
  if (const DirtyFiles::Pointer dirty = parts_.dirty.find(file)) dirty->shown().apply_to(attributes);
  return attributes;
}

bool NameEffects::record_attributes(DelayedName name, RequestId answers) {
  NewAttributes& changes = name.change.attributes;
  // Flushing the content sets the mtime, so a new one travels with that.
  const DirtyFiles::Pointer dirty = parts_.dirty.find(name.change.file);
  if (dirty != nullptr && changes.mtime.how == NewTime::How::given) {
    JournalRecord times = dirty->latest();
    times.kind = JournalRecord::Kind::times;
    times.attributes.mtime = std::exchange(changes.mtime, {}).time;
    times.attributes.ctime = name.ctime;
    if (!parts_.dirty.add(times, {})) return false;
  }
  fold_attributes(parts_.log, name);
  return static_cast<bool>(parts_.log.add(name, answers));
}

bool NameEffects::record_names(DelayedName name, RequestId answers) {
  const Handle victim = name.change.victim ? name.change.victim->file : Handle();
  const std::vector<Handle> others = cancel_short_life(parts_.log, name);
  // A crash may come between the record that cancels the file and the one that drops its content.
  if (!name.voids.empty()) parts_.dirty.note_removal(victim, true);
  if (!parts_.log.add(name, answers)) {
    parts_.dirty.note_removal(victim, false);
    return false;
  }
  for (const Handle& directory : others) {
    const Node* node = parts_.log.has(directory) ? nullptr : parts_.metadata.find(directory);
    if (node == nullptr) continue;
    const DelayedName touch{
        {.credential = name.change.credential, .file = directory}, node->attributes.mtime, node->attributes.ctime};
    if (!parts_.log.add(touch)) parts_.metadata.erase(directory);
  }
  return true;
}

void NameEffects::show_file(const Handle& file, WallTime ctime, const std::function<void(Node&)>& change) {
  parts_.metadata.amend(file, [&](Node& node) {
    node.attributes.ctime = ctime;
    change(node);
  });
  if (const DirtyFiles::Pointer dirty = parts_.dirty.find(file)) dirty->show_ctime(ctime);
}

void NameEffects::show_name(const DelayedName& name, const link::EntryRef& place, const MetadataCache::Name& entry,
                            int subdirectories) {
  const Version version{parts_.runtime.random()};
  show_file(place.directory, name.ctime, [&](Node& node) {
    node.attributes.version = version;
    node.attributes.mtime = name.time;
    if (node.attributes.links >= 2) node.attributes.links += subdirectories;
  });
  parts_.metadata.set_names(place.directory, version, {&entry, 1});
}

void NameEffects::show(const Forecast& forecast, const DelayedName& name) {
  using Kind = link::NameChange::Kind;
  const link::NameChange& change = name.change;
  const int subdirectory = change.type == FileType::directory ? 1 : 0;
  const NewAttributes& given = change.attributes;
  Attributes file;
  show_file(change.file, name.ctime, [&](Node& node) {
    Attributes& now = node.attributes;
    if (change.kind == Kind::create) {
      now = forecast.made;
      now.ctime = name.ctime;
      now.version = Version{parts_.runtime.random()};
      node.trust = parts_.metadata.trust_in_new(change.file);
      if (change.type == FileType::symlink) node.target = change.target;
    } else if (change.kind == Kind::link) {
      ++now.links;
    } else if (change.kind == Kind::setattr) {
      now.mode = given.mode.value_or(now.mode);
      now.uid = given.uid.value_or(now.uid);
      now.gid = given.gid.value_or(now.gid);
      if (given.atime.how == NewTime::How::given) now.atime = given.atime.time;
      // Until delayed content is flushed, the cache keeps the origin's mtime, by which it knows another writer.
      if (given.mtime.how == NewTime::How::given && parts_.dirty.find(change.file) == nullptr)
        now.mtime = given.mtime.time;
    }
    if (given.mode || given.uid || given.gid) {
      node.access.clear();
      if (const auto who = parts_.rules.identity_of(change.credential))
        node.set_access(change.credential, owner_access(*who, now));
    }
    if (!change.to.empty()) std::tie(node.parent, node.name) = std::tie(change.to.directory, change.to.name);
    file = now;
  });

  if (!change.from.empty()) show_name(name, change.from, {change.from.name, false}, -subdirectory);
  if (!change.to.empty())
    show_name(name, change.to, {change.to.name, true, change.file, file.file_id}, change.victim ? 0 : subdirectory);
  if (subdirectory != 0 && !change.to.empty()) {
    const uint64_t parent = parts_.metadata.find(change.to.directory)->attributes.file_id;
    const std::array<MetadataCache::Name, 2> dots{
        {{.name = ".", .file_id = file.file_id}, {.name = "..", .file_id = parent}}};
    const bool is_new = change.kind == Kind::create;
    parts_.metadata.set_names(change.file, file.version, dots, {0, is_new ? Node::kWhole : 0});
    if (is_new) parts_.rules.inherit(change.credential, change.to.directory, change.file);
  }
  if (change.victim && change.victim->goes) {
    parts_.metadata.erase(change.victim->file);
    parts_.blocks.erase(change.victim->file);
    parts_.rules.forget(change.victim->file);
  } else if (change.victim) {
    show_file(change.victim->file, name.ctime, [](Node& node) { --node.attributes.links; });
  }
}

}  // namespace tailorfs
