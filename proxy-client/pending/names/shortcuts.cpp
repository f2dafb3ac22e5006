#include "proxy-client/pending/names/shortcuts.h"

namespace tailorfs {
namespace {

using ChangeKind = link::NameChange::Kind;

NameLog::Entry* last_change_of(NameLog& log, const Handle& file) {
  const auto found = log.files().find(file);
  return found == log.files().end() ? nullptr : &log.entries().at(*found->second.orders.rbegin());
}

// A remove of nothing leaves the directory's new times, which outdo those of the last such remove.
void turn_into_touch(NameLog& log, DelayedName& name) {
  const link::NameChange& remove = name.change;
  name.change = {.request = remove.request, .credential = remove.credential, .file = remove.from.directory};
  const auto directory = log.files().find(name.change.file);
  if (directory == log.files().end()) return;
  const std::set<uint64_t>& orders = directory->second.orders;
  const auto is_kept = [&](uint64_t order) { return !std::ranges::binary_search(name.voids, order); };
  const auto last = std::find_if(orders.rbegin(), orders.rend(), is_kept);
  if (last == orders.rend()) return;
  const NameLog::Entry& earlier = log.entries().at(*last);
  if (earlier.change.kind == ChangeKind::touch && log.may_change(earlier)) name.voids.push_back(earlier.order);
}

}  // namespace

void fold_attributes(NameLog& log, DelayedName& name) {
  const NewAttributes later = name.change.attributes;
  const NameLog::Entry* last = last_change_of(log, name.change.file);
  if (last == nullptr || !name.change.prior || !log.may_change(*last) || last->change.file != name.change.file ||
      last->change.credential != name.change.credential) {
    return;
  }
  if (last->change.kind == ChangeKind::create) {
    // A create inherits a directory's set-group-id bit, and lets only root name an owner.
    if (later.mode && last->change.type == FileType::directory) return;
    if ((later.uid || later.gid) && name.change.credential.uid != 0) return;
  } else if (last->change.kind != ChangeKind::setattr) {
    return;
  }
  const Wcc::Before content = name.change.prior->state;
  name.change = last->change;
  name.order = last->order;
  // Later changes to the directory may have been flushed, and its mtime must stay theirs.
  const link::EntryRef& place = last->change.to;
  name.time = place.empty() ? last->time : log.files().at(place.directory).stamp.mtime.value_or(last->time);
  NewAttributes& merged = name.change.attributes;
  // The content may have been flushed between the two.
  if (name.change.prior && merged.mtime.how == NewTime::How::keep) name.change.prior->state = content;
  if (later.mode) merged.mode = later.mode;
  if (later.mode && name.change.has_forecast_mode()) name.change.prior.reset();
  if (later.uid) merged.uid = later.uid;
  if (later.gid) merged.gid = later.gid;
  if (later.atime.how != NewTime::How::keep) merged.atime = later.atime;
  if (later.mtime.how != NewTime::How::keep) merged.mtime = later.mtime;
}

std::vector<Handle> cancel_short_life(NameLog& log, DelayedName& name) {
  link::NameChange& change = name.change;
  if (!change.victim || !change.victim->goes) return {};
  const Handle file = change.victim->file;
  std::vector<uint64_t> voids;
  std::vector<Handle> directories;
  const link::NameChange* replacement = nullptr;
  const bool is_unheard_of = log.all_of(file, [&](const NameLog::Entry& entry) {
    const link::NameChange& earlier = entry.change;
    if (!log.may_change(entry) || earlier.file != file || voids.empty() != (earlier.kind == ChangeKind::create))
      return false;
    // A file that it replaced can stay at the origin until now, if the name has had no other use meanwhile.
    if (replacement != nullptr && earlier.kind != ChangeKind::setattr && earlier.kind != ChangeKind::touch)
      return false;
    if (earlier.replaces()) {
      if (!earlier.victim->goes || earlier.credential != change.credential) return false;
      replacement = &earlier;
    }
    voids.push_back(entry.order);
    for (const link::EntryRef* place : {&earlier.from, &earlier.to}) {
      if (!place->empty() && std::ranges::count(directories, place->directory) == 0)
        directories.push_back(place->directory);
    }
    return true;
  });
  const link::EntryRef& lost = change.kind == ChangeKind::remove ? change.from : change.to;
  if (!is_unheard_of || voids.empty() || (replacement != nullptr && replacement->to != lost)) return {};

  std::erase(directories, change.from.directory);
  std::erase(directories, change.to.directory);
  name.voids = std::move(voids);
  change.victim = replacement == nullptr ? std::nullopt : replacement->victim;
  if (change.kind == ChangeKind::remove && change.victim) {
    change.file = change.victim->file;
  } else if (change.kind == ChangeKind::remove) {
    turn_into_touch(log, name);
  }
  return directories;
}

}  // namespace tailorfs
