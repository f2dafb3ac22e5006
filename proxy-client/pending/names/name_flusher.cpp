#include "proxy-client/pending/names/name_flusher.h"

#include <deque>
#include <ranges>

#include "common/base/fault_point.h"

namespace tailorfs {
namespace {

using link::NameChange;

constexpr double kMostChanges = 16384;
constexpr size_t kMostBatchBytes = 256 * KiB;
constexpr size_t kRemovalsWorthABatch = 64;
constexpr size_t kCopiesWorthABatch = 256;
constexpr size_t kContentsAtOnce = 128;
constexpr Duration kLookAgain = 2ms;
constexpr Duration kPutOff = 100ms;
constexpr Duration kTroublePause = 2s;

bool is_removal(const NameLog::Entry& entry) { return entry.change.kind == NameChange::Kind::remove; }

bool is_lack_of_space(Status status) { return status == Status::no_space || status == Status::quota; }

std::string describe_change(const NameChange& change) {
  switch (change.kind) {
    case NameChange::Kind::create:
      if (change.type == FileType::symlink) return "a new symbolic link, whose target the copy holds,";
      return change.type == FileType::directory ? "a new folder" : "a new file";
    case NameChange::Kind::remove: return "a removal";
    case NameChange::Kind::rename: return "a rename, whose old path the copy holds,";
    case NameChange::Kind::link: return "a new hard link";
    case NameChange::Kind::setattr: return "a change of mode, owner or times";
    case NameChange::Kind::touch: break;
  }
  return "a change";
}

}  // namespace

void NameFlusher::start(Revocable* cache) {
  cache_ = cache;
  // What the cache holds of them may be from before these changes, or from after some that are lost.
  for (const auto& [file, touched] : parts_.log.files()) parts_.metadata.erase(file);
  refuse_what_rests_on_damage();
  parts_.log.set_observer([this] { note_work(); });
  for (const auto& [order, entry] : parts_.log.entries()) note_growth(entry.change.victim);
  note_work();
}

// A new file would stand empty, and a file that goes later may be the one that it was copied from.
void NameFlusher::refuse_what_rests_on_damage() {
  std::unordered_set<Handle> damaged;
  uint64_t first_damaged = UINT64_MAX;
  for (const auto& [handle, file] : parts_.dirty.all()) {
    if (!file->is_damaged() || file->is_being_removed() || parts_.log.takes_away(handle)) continue;
    damaged.insert(handle);
    first_damaged = std::min(first_damaged, file->first_sequence());
  }
  for (auto& [order, entry] : parts_.log.entries()) {
    const NameChange& change = entry.change;
    if (parts_.journal.lost_records() || (change.kind == NameChange::Kind::create && damaged.contains(change.file)) ||
        (change.victim && change.victim->goes && order > first_damaged)) {
      entry.delivery.reject(Status::io, "the journal is damaged, and lacks changes that it may rest on");
    }
  }
}

double NameFlusher::load() const {
  const size_t files = parts_.log.files().size() + link::kMaxFilesOfChange;
  return std::max(static_cast<double>(parts_.log.entries().size()) / kMostChanges,
                  static_cast<double>(files) / link::kMaxHeldFiles);
}

void NameFlusher::note_growth(const std::optional<NameChange::Victim>& victim) {
  // The content of a file that the origin knows is kept until the file has gone there too, which may be refused.
  if (victim && victim->goes && !parts_.log.has(victim->file)) parts_.dirty.discard(victim->file);
  // Nothing can cancel a removal, so a run of them gains nothing by waiting.
  if (victim && victim->goes && parts_.log.has(victim->file) && parts_.log.all_of(victim->file, is_removal))
    removed_.push_back(victim->file);
  if (removed_.size() == kRemovalsWorthABatch) {
    for (const Handle& file : std::exchange(removed_, {})) parts_.log.hurry(file);
  }
  lane_.note_growth();
}

// What tar, cp -p or rsync makes is meant to stay, so the origin may as well work while they go on. The latest file
// waits for the next batch, since its owner and mode may yet follow.
void NameFlusher::note_copy(const Handle& file) {
  if (copied_.size() == kCopiesWorthABatch) {
    for (const Handle& copy : std::exchange(copied_, {})) {
      parts_.log.hurry(copy);
      parts_.content.hurry(copy);
    }
  }
  copied_.push_back(file);
}

void NameFlusher::hurry_all() {
  if (parts_.log.empty()) return;
  const uint64_t last = parts_.log.entries().rbegin()->first;
  if (std::exchange(due_to_, last) != last) note_work();
}

Task<Result<void>> NameFlusher::flush_with_content() {
  parts_.content.hurry_all();
  const Result<void> names = co_await flush_names();
  co_return co_await parts_.content.flush_all(names);
}

Task<Status> NameFlusher::sync(Handle file) {
  const std::vector<Handle> path = parts_.metadata.lineage(file);
  std::deque<bool> has_names(path.size());
  Status content = Status::ok;
  Subtasks parts;
  parts.spawn(assign(&has_names.back(), parts_.log.sync(file)));
  for (size_t i = 0; i + 1 < path.size(); ++i) parts.spawn(assign(&has_names[i], parts_.log.sync_moves(path[i])));
  if (const DirtyFiles::Pointer dirty = parts_.dirty.find(file))
    parts.spawn(assign(&content, parts_.content.flush_up_to(file, dirty->last_sequence())));
  co_await parts.join();
  co_return std::ranges::count(has_names, false) == 0 ? content : Status::io;
}

Task<Result<void>> NameFlusher::flush_names() {
  hurry_all();
  const auto& entries = parts_.log.entries();
  parts_.log.await_all();
  obstacle_.reset();
  is_stuck_ = false;
  for (const uint64_t last = due_to_; !entries.empty() && entries.begin()->first <= last;) {
    if (is_stuck_ && obstacle_) co_return *obstacle_;
    co_await parts_.log.changed.wait();
  }
  co_return {};
}

bool NameFlusher::has_due() const {
  const NameLog& log = parts_.log;
  return !log.empty() && (has_urgent_ || log.was_hurried() || log.entries().begin()->first <= due_to_);
}

// Tells the scheduler where the log stands.
void NameFlusher::note_work() {
  if (parts_.log.empty()) return;
  next_batch_.change(parts_.runtime.now());
  next_batch_.set_since(parts_.log.entries().begin()->second.delivery.since());
  has_due() ? next_batch_.hurry() : next_batch_.calm();
  lane_.add(next_batch_, [this] { return attempt(); });
  parts_.dirty.changed.notify_all();
}

Task<void> NameFlusher::attempt() {
  next_batch_.send();
  if (lane_.is_ripe(next_batch_.since())) hurry_all();
  has_urgent_ = parts_.log.take_hurry() || has_urgent_;
  Result<void> sent;
  if (has_due()) sent = co_await send_what_is_due();
  if (parts_.log.empty()) {
    next_batch_.deliver();
  } else if (sent) {
    next_batch_.advance();
  } else {
    next_batch_.put_off(from_errno(sent.error().code), parts_.runtime.now() + kTroublePause);
  }
  note_work();
}

// One batch at most. It fails if all that is due waits for a conflict that cannot be saved.
Task<Result<void>> NameFlusher::send_what_is_due() {
  const Result<void> tidied = co_await set_aside_refused();
  if (!tidied) obstacle_ = tidied.error();
  std::vector<Entry*> batch = choose(true);
  if (batch.empty()) batch = choose(false);
  is_stuck_ = obstacle_ && batch.empty() && contents_on_their_way_ == 0;
  if (is_stuck_) parts_.log.changed.notify_all();
  if (!batch.empty()) {
    co_await send(std::move(batch));
    co_return {};
  }
  if (tidied && has_due()) {
    // Looking costs a pass over the log, so not after every event.
    co_await parts_.runtime.wait_for(parts_.dirty.changed, kPutOff);
    co_await parts_.runtime.sleep(kLookAgain);
  }
  co_return tidied;
}

std::vector<NameFlusher::Entry*> NameFlusher::choose(bool urgent) {
  if (urgent) {
    has_urgent_ = false;
    link::Footprint later;
    for (Entry& entry : parts_.log.entries() | std::views::values | std::views::reverse) {
      if (entry.delivery.has_lost() || (has_urgent_ && later.meets(entry.keys))) entry.delivery.hurry();
      if (entry.delivery.is_urgent()) later.add(entry.keys);
      has_urgent_ = has_urgent_ || entry.delivery.is_urgent();
    }
  }
  std::vector<Entry*> batch;
  size_t bytes = 0;
  link::Footprint left_behind;
  for (auto& [order, entry] : parts_.log.entries()) {
    if (batch.size() == link::kMaxNameChanges || bytes > kMostBatchBytes || (!urgent && order > due_to_)) break;
    if (urgent && !entry.delivery.is_urgent()) continue;
    if (!entry.delivery.has_lost() && entry.delivery.retry_at() <= parts_.runtime.now() &&
        !left_behind.meets(entry.keys) && has_content(entry)) {
      batch.push_back(&entry);
      bytes += entry.change.from.name.size() + entry.change.to.name.size() + entry.change.target.size();
    } else {
      left_behind.add(entry.keys);
    }
  }
  return batch;
}

// The origin must never hold an empty file where a whole one was.
bool NameFlusher::has_content(Entry& entry) {
  if (!entry.awaits_content()) return true;
  const DirtyFiles::Pointer dirty = parts_.dirty.find(entry.change.file);
  if (dirty == nullptr || dirty->first_sequence() > entry.order || dirty->retired_to() >= entry.order) {
    entry.content = Entry::Content::there;
    return true;
  }
  if (entry.content == Entry::Content::missing && contents_on_their_way_ < kContentsAtOnce) {
    entry.content = Entry::Content::on_its_way;
    scope_.spawn(flush_content(entry.order, entry.change.file));
  }
  return false;
}

Task<void> NameFlusher::flush_content(uint64_t order, Handle file) {
  ++contents_on_their_way_;
  const Status status = co_await parts_.content.flush_up_to(file, order);
  --contents_on_their_way_;
  parts_.dirty.changed.notify_all();
  const auto found = parts_.log.entries().find(order);
  if (found == parts_.log.entries().end() || !found->second.awaits_content()) co_return;
  Entry& entry = found->second;
  entry.content = Entry::Content::missing;
  if (status == Status::ok) co_return;
  entry.delivery.refuse(WorkKind::replacement, status, parts_.runtime.now());
  if (!entry.delivery.has_lost())
    obstacle_ = Error{to_errno(status), fmt::format("cannot flush {}: {}", entry.path, describe(status))};
}

link::NamesArgs NameFlusher::pack_batch(const std::vector<Entry*>& batch) {
  link::NamesArgs args;
  std::unordered_set<Handle> stamped;
  for (Entry* entry : batch) {
    entry->delivery.send();
    args.changes.push_back(entry->change);
    for (const Handle& file : entry->change.files()) {
      if (!stamped.insert(file).second) continue;
      link::NamesArgs::Stamp& stamp = args.stamps.emplace_back(parts_.log.files().at(file).stamp);
      if (const Node* node = parts_.metadata.find(file)) stamp.ctime = node->attributes.ctime;
      if (const auto dirty = parts_.dirty.find(file)) stamp.ctime = std::max(stamp.ctime, dirty->shown().ctime);
    }
  }
  return args;
}

Task<void> NameFlusher::send(std::vector<Entry*> batch) {
  const link::NamesArgs args = pack_batch(batch);
  const auto expecting = parts_.content.expect_removal();
  // After a crash the server must not have more than the journal explains.
  std::ignore = co_await parts_.journal.sync();
  fault_point("before-names");
  const Caller caller{own_credential()};
  Link::Sending sending;
  link::NamesReply reply = co_await parts_.link.call(caller, args, &sending);
  fault_point("after-names");
  if (!reply.ok() || reply.outcomes.size() != batch.size() || reply.side_effects.size() != args.stamps.size()) {
    obstacle_ = Error{EIO, "the server fails to take the delayed names; they are kept in the cache folder"};
    for (Entry* entry : batch) entry->delivery.put_off(Status::io, parts_.runtime.now() + kTroublePause);
    co_return;
  }

  // Another writer may have given a victim a new name.
  std::unordered_set<Handle> alive;
  for (size_t i = 0; i < reply.side_effects.size(); ++i) {
    const std::optional<Attributes>& now = reply.side_effects[i].attributes;
    if (now && now->links > 0) alive.insert(args.stamps[i].file);
  }

  std::vector<uint64_t> done;
  for (size_t i = 0; i < batch.size(); ++i) {
    Entry& entry = *batch[i];
    const Status outcome = reply.outcomes[i];
    if (is_lack_of_space(outcome)) refused_for_space_at_ = parts_.runtime.now();
    if (outcome == Status::too_many_links) was_refused_a_link_ = true;
    if (outcome != Status::ok) {
      entry.delivery.refuse(WorkKind::name, outcome, parts_.runtime.now());
      has_urgent_ = has_urgent_ || entry.delivery.has_lost();
    } else {
      entry.delivery.deliver();
      done.push_back(entry.order);
      const auto& victim = entry.change.victim;
      if (victim && victim->goes && !alive.contains(victim->file)) parts_.dirty.discard(victim->file);
    }
  }
  parts_.log.retire(done);
  for (size_t i = 0; i < reply.side_effects.size(); ++i) settle(args.stamps[i], reply.side_effects[i], sending);
}

// Takes the origin's word for a file again, once it has all of the file's changes.
void NameFlusher::settle(const link::NamesArgs::Stamp& stamp, const SideEffect& now, const Link::Sending& sending) {
  if (parts_.log.has(stamp.file)) return;
  if (!now.attributes) return parts_.metadata.erase(stamp.file);
  const Node* node = parts_.metadata.find(stamp.file);
  if (node == nullptr) return;
  // If the grant has held throughout, nobody else has had a hand in it.
  std::optional<Version> shown;
  if (parts_.metadata.is_granted(*node) && now.attributes->grant == Grant::all) shown = node->attributes.version;
  const DirtyFiles::Pointer dirty = parts_.dirty.find(stamp.file);
  if (dirty != nullptr && dirty->known().version == shown && now.attributes->seen > node->attributes.seen)
    dirty->follow(*now.attributes);
  parts_.metadata.absorb(stamp.file, *now.attributes, {stamp.credential, sending}, shown);
}

Task<Result<void>> NameFlusher::set_aside_refused() {
  std::vector<Entry*> refused;
  for (auto& [order, entry] : parts_.log.entries()) {
    if (entry.delivery.has_lost()) refused.push_back(&entry);
  }
  for (Entry* entry : refused) {
    if (const Result<void> kept = co_await set_aside(entry); !kept) co_return kept;
    const link::RecallArgs mispredicted{entry->change.files()};
    scope_.spawn(cache_->revoke(mispredicted));
    parts_.log.note_loss(entry->change);
    parts_.log.retire({entry->order});
  }
  co_return {};
}

// What depended on the change is refused in its turn, since each change names what it takes for granted.
Task<Result<void>> NameFlusher::set_aside(Entry* entry) {
  const NameChange& change = entry->change;
  const std::string reason = fmt::format("{} was not made: {}", describe_change(change), entry->delivery.reason());
  const DirtyFiles::Pointer dirty = parts_.dirty.find(change.file);
  if (change.kind == NameChange::Kind::create && dirty != nullptr && !dirty->is_clean()) {
    // Its content is about to find that it has no file, and that conflict stands for both.
    dirty->note_unborn(reason);
    dirty->delivery().hurry();
    co_return {};
  }
  const ConflictStore::Filler text =
      parts_.conflicts.filler_of(change.kind == NameChange::Kind::rename ? entry->old_path : change.target);
  co_return co_await parts_.conflicts.save(&entry->delivery, entry->path, reason, text);
}

void NameFlusher::report(ClientStatus& status) const {
  const auto& entries = parts_.log.entries();
  status.dirty_names = entries.size();
  if (entries.empty()) return;
  status.dirty_bytes += entries.size();
  status.dirty_files += parts_.log.files_with_clean_content(parts_.dirty);
  status.dirty_age = std::max(status.dirty_age, parts_.runtime.now() - entries.begin()->second.delivery.since());
}

}  // namespace tailorfs
