#include "proxy-client/pending/names/name_log.h"

#include "common/base/pack.h"

namespace tailorfs {
namespace {

// A right checksum does not show that this program wrote it, and a change that cannot be sent would stop each start.
bool can_be_sent(const link::NameChange& change) {
  using Kind = link::NameChange::Kind;
  return change.kind <= Kind::setattr && (change.kind != Kind::create || link::is_minted(change.file)) &&
         change.type <= FileType::fifo && change.credential.group_count <= Credential::kMaxGroups &&
         std::max(change.attributes.atime.how, change.attributes.mtime.how) <= NewTime::How::given &&
         std::max({change.from.name.size(), change.to.name.size(), change.target.size()}) <= kMaxPathLength;
}

}  // namespace

void NameLog::recover(const JournalRecord& record, const RecordData& place) {
  const Result<Bytes> data = place.read();
  const std::string_view text = data ? data->view() : "";
  if (record.kind == JournalRecord::Kind::names_flushed) {
    // Without this list the changes go again, and the server knows them.
    for (const uint64_t order : unpack<std::vector<uint64_t>>(text).value_or(std::vector<uint64_t>())) erase(order);
    return;
  }
  std::optional<DelayedName> intact = unpack<DelayedName>(text);
  if (intact && !can_be_sent(intact->change)) intact.reset();
  DelayedName name = intact.value_or(DelayedName{.change = {.file = record.file}, .path = record.path});
  const uint64_t order = name.order == 0 ? record.sequence : name.order;
  std::erase(name.voids, order);
  if (const auto old = entries_.find(order); old != entries_.end() && old->second.change.files() != name.change.files())
    erase(order);
  apply(std::move(name), record);
  Delivery& delivery = entries_.at(order).delivery;
  delivery.hurry();  // The origin may have it already, so it must also stay as it is.
  note_hurry();
  if (!intact) delivery.reject(Status::io, "the journal is damaged, and a change of its name or attributes is lost");
}

Result<void> NameLog::add(const DelayedName& name, RequestId answers) {
  JournalRecord record{
      .kind = JournalRecord::Kind::name, .file = name.change.file, .request = answers, .path = name.path};
  if (const Result<RecordData> added = journal_.add_change(record, pack(name)); !added) return added.error();
  const bool was_empty = empty();
  apply(name, record);
  if (was_empty) on_work_();
  return {};
}

void NameLog::apply(DelayedName name, const JournalRecord& record) {
  has_history_ = true;
  if (!record.request.empty()) answered_.put(record.request, record.file);
  if (name.order == 0) name.order = record.sequence;
  const link::NameChange& change = name.change;
  for (const Handle& file : change.files()) {
    Touched& touched = files_[file];
    touched.orders.insert(name.order);
    if (*touched.orders.rbegin() != name.order) continue;
    touched.stamp = {file, change.credential, touched.stamp.mtime, name.ctime};
    const bool holds_name = file == change.from.directory || file == change.to.directory;
    if (holds_name || change.kind == link::NameChange::Kind::touch) {
      touched.stamp.mtime = name.time;
    } else if (file == change.file && change.attributes.mtime.how == NewTime::How::given) {
      touched.stamp.mtime = change.attributes.mtime.time;
    }
  }
  const std::vector<uint64_t> voids = std::exchange(name.voids, {});
  Entry& entry = entries_.try_emplace(name.order, Entry{name, link::Footprint::Keys(change)}).first->second;
  static_cast<DelayedName&>(entry) = std::move(name);
  entry.sequence = record.sequence;
  entry.delivery.change(runtime_.now());
  for (const uint64_t order : voids) cancel(order);
}

// The next change takes over its age, or a file that is saved again and again would never be due.
void NameLog::cancel(uint64_t order) {
  const auto found = entries_.find(order);
  if (found == entries_.end()) return;
  if (const auto next = std::next(found); next != entries_.end())
    next->second.delivery.set_since(found->second.delivery.since());
  erase(order);
}

void NameLog::erase(uint64_t order) {
  const auto entry = entries_.extract(order);
  if (!entry) return;
  for (const Handle& file : entry.mapped().change.files()) {
    std::set<uint64_t>& orders = files_.at(file).orders;
    orders.erase(order);
    if (!orders.empty()) continue;
    files_.erase(file);
    for (std::unordered_set<Handle>& flushed : watches_) flushed.insert(file);
  }
  changed.notify_all();
}

void NameLog::retire(const std::vector<uint64_t>& orders) {
  if (orders.empty()) return;
  for (const uint64_t order : orders) erase(order);
  journal_.add_progress({.kind = JournalRecord::Kind::names_flushed}, pack(orders));
}

void NameLog::note_loss(const link::NameChange& change) {
  for (const Handle& file : change.files()) losses_.put(file, {++losses_noted_});
  if (change.kind == link::NameChange::Kind::rename && change.type == FileType::directory)
    lost_moves_.put(change.file, {++losses_noted_});
}

Task<bool> NameLog::sync_to(Handle file, uint64_t sequence, Lru<Handle, Loss>* losses) {
  const Loss* earlier = losses->find(file);
  const uint64_t reported = earlier != nullptr && earlier->is_reported ? earlier->number : 0;
  co_await catch_up_to(file, sequence);
  Loss* loss = losses->find(file);
  if (loss == nullptr || loss->number == reported) co_return true;
  loss->is_reported = true;
  co_return false;
}

Task<bool> NameLog::sync_moves(Handle folder) {
  uint64_t end = 0;
  all_of(folder, [&](const Entry& entry) {
    if (entry.change.file == folder && !entry.change.to.empty()) end = entry.order + 1;
    return true;
  });
  return sync_to(folder, end, &lost_moves_);
}

Task<void> NameLog::sync_progress() {
  if (has_history_) std::ignore = co_await journal_.sync();
}

Task<void> NameLog::forget_for_good() {
  if (has_history_) co_await journal_.settle();
}

size_t NameLog::files_with_clean_content(const DirtyFiles& dirty) const {
  return std::ranges::count_if(files_, [&](const auto& file) { return dirty.find(file.first) == nullptr; });
}

// No record is older than its change's order.
bool NameLog::needs_records_before(uint64_t sequence) const {
  return std::any_of(entries_.begin(), entries_.lower_bound(sequence),
                     [&](const auto& entry) { return entry.second.sequence < sequence; });
}

void NameLog::note_hurry() {
  hurried_ = true;
  on_work_();
}

bool NameLog::all_of(const Handle& file, const std::function<bool(Entry&)>& visit) {
  const auto found = files_.find(file);
  return found == files_.end() ||
         std::ranges::all_of(found->second.orders, [&](uint64_t order) { return visit(entries_.at(order)); });
}

void NameLog::hurry(const Handle& file, uint64_t sequence) {
  all_of(file, [&](Entry& entry) {
    if (entry.order >= sequence) return false;
    if (!entry.delivery.is_urgent()) note_hurry();
    entry.delivery.hurry();
    return true;
  });
}

Task<void> NameLog::catch_up_to(Handle file, uint64_t sequence) {
  if (!has(file)) co_return;
  sequence = std::min(sequence, *files_.at(file).orders.rbegin() + 1);
  hurry(file, sequence);
  while (has(file) && *files_.at(file).orders.begin() < sequence) co_await changed.wait();
}

std::shared_ptr<void> NameLog::keep_still(const Handle& file) {
  ++kept_still_[file];
  return {nullptr, [this, file](void* /*nothing*/) {
            if (--kept_still_.at(file) > 0) return;
            kept_still_.erase(file);
            changed.notify_all();
          }};
}

std::shared_ptr<const std::unordered_set<Handle>> NameLog::watch() {
  const auto place = watches_.emplace(watches_.end());
  return {&*place, [this, place](const void* /*flushed*/) { watches_.erase(place); }};
}

bool NameLog::needs_content_of(const Handle& file) {
  return !all_of(file, [&](const Entry& entry) { return entry.change.file != file || !entry.awaits_content(); });
}

bool NameLog::takes_away(const Handle& file) {
  return !all_of(file, [&](const Entry& entry) {
    const std::optional<link::NameChange::Victim>& victim = entry.change.victim;
    return !victim || victim->file != file || !victim->goes;
  });
}

Task<void> NameLog::give_up_renames(Handle file) {
  all_of(file, [&](Entry& entry) {
    if (entry.change.file == file && entry.awaits_content() &&
        entry.delivery.reject(Status::io, "its new content did not reach the origin, so the old file stays")) {
      note_hurry();
    }
    return true;
  });
  while (needs_content_of(file)) co_await changed.wait();
}

Task<void> NameLog::outwait_lost() {
  const auto has_lost = [](const auto& entry) { return entry.second.delivery.has_lost(); };
  if (std::ranges::any_of(entries(), has_lost)) note_hurry();
  while (std::ranges::any_of(entries(), has_lost)) co_await changed.wait();
}

}  // namespace tailorfs
