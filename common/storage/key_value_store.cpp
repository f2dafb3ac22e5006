#include "common/storage/key_value_store.h"

#include <algorithm>
#include <cerrno>

#include "common/base/bytes.h"
#include "common/base/log_sink.h"
#include "common/storage/file_formats.h"

namespace tailorfs {
namespace {

constexpr Duration kCommitDelay = 200ms;
constexpr Duration kPauseAfterFailure = 2s;
constexpr size_t kCommitBytes = 2 * MiB;
constexpr size_t kBacklogBytes = 24 * MiB;
constexpr size_t kEntryOverhead = 128;

// Walks a batch in key order, beside a table.
class Overlay {
 public:
  Overlay(const Table::Batch& batch, std::string_view from) : next_(batch.lower_bound(from)), end_(batch.end()) {}
  const Table::Batch::value_type* peek() const { return next_ == end_ ? nullptr : &*next_; }
  void skip(std::string_view key) {
    if (next_ != end_ && next_->first == key) ++next_;
  }

 private:
  Table::Batch::const_iterator next_;
  Table::Batch::const_iterator end_;
};

std::string unreadable_record(const std::string& path, std::string_view key) {
  return fmt::format("{} holds a record of kind '{}' that this tailorfs cannot read", path, key.substr(0, 1));
}

Error refuse_record(const std::string& path, std::string_view key) {
  return {EPROTO, unreadable_record(path, key) + "; use the release that wrote it"};
}

Result<void> migrate_table(Table& table, const KeyValueStore::Migration& migration, uint32_t to) {
  Result<Table::Batch> changes = migration(table);
  if (!changes) return changes.error();
  changes->insert_or_assign(std::string(KeyValueStore::kFormatKey), pack(to));
  Result<void> applied = table.apply(*changes);
  table.refresh();
  return applied;
}

}  // namespace

Result<std::unique_ptr<KeyValueStore>> KeyValueStore::open(Runtime& runtime, Disk& disk, const std::string& name,
                                                           uint32_t format, std::span<const Migration> migrations) {
  Result<std::unique_ptr<Table>> table = disk.open_table(name);
  if (!table) return table.error();
  const std::string path = disk.path_of(name);
  const std::optional<std::string_view> noted = (*table)->get(kFormatKey);
  const std::optional<uint32_t> found = noted ? unpack<uint32_t>(*noted) : format;
  if (!found) return refuse_record(path, kFormatKey);
  if (*found > format || format - *found > migrations.size()) return wrong_format(path, *found, format);
  for (uint32_t from = *found; from < format; ++from) {
    log::info("taking {} from format {} to {}", path, from, from + 1);
    const Result<void> migrated = migrate_table(**table, migrations.last(format - from).front(), from + 1);
    if (!migrated) return migrated.error();
  }
  // At once, since it keeps earlier releases away from the files beside the table too.
  const auto nothing = [](Table& /*empty*/) { return Result(Table::Batch()); };
  if (const Result<void> marked = noted ? Result<void>() : migrate_table(**table, nothing, format); !marked)
    return marked.error();
  return std::make_unique<KeyValueStore>(runtime, std::move(*table), path);
}

KeyValueStore::KeyValueStore(Runtime& runtime, std::unique_ptr<Table> table, std::string path)
    : runtime_(runtime), table_(std::move(table)), path_(std::move(path)) {
  scope_.spawn(commit_forever());
}

Result<void> KeyValueStore::check_records(std::string_view prefix, size_t limit,
                                          bool (*is_readable)(std::string_view, std::string_view)) {
  vital_kinds_ += prefix.front();
  Result<void> verdict;
  table_->scan(prefix, [&](std::string_view key, std::string_view value) {
    if (!key.starts_with(prefix)) return false;
    if (!is_readable(key.substr(prefix.size()), value)) verdict = refuse_record(path_, key);
    return verdict && --limit > 0;
  });
  return verdict;
}

void KeyValueStore::report_unreadable(std::string_view key) {
  if (vital_kinds_.find(key.front()) != std::string::npos) {
    log::divert(nullptr);
    log::error("{}", refuse_record(path_, key).message);
    std::abort();
  }
  if (unreadable_kinds_.find(key.front()) != std::string::npos) return;
  unreadable_kinds_ += key.front();
  log::error("{}; going on without it", unreadable_record(path_, key));
}

std::optional<std::string_view> KeyValueStore::get(std::string_view key) {
  for (const Table::Batch* batch : {&pending_, &committing_}) {
    if (const auto found = batch->find(key); found != batch->end()) return found->second;
  }
  return table_->get(key);
}

std::vector<KeyValueStore::Entry> KeyValueStore::scan(std::string_view prefix, std::string_view from, size_t limit) {
  from = std::max(prefix, from);
  std::vector<Entry> entries;
  Overlay newer(pending_, from);
  Overlay older(committing_, from);

  // Emits the unsaved changes up to and including `last`, and says whether one of them replaces it.
  const auto catch_up = [&](std::optional<std::string_view> last) {
    while (entries.size() < limit) {
      const auto* next = newer.peek();
      if (next == nullptr || (older.peek() != nullptr && older.peek()->first < next->first)) next = older.peek();
      if (next == nullptr || !next->first.starts_with(prefix) || (last && next->first > *last)) break;
      const auto& [key, value] = *next;
      if (value) entries.push_back({key, *value});
      newer.skip(key);
      older.skip(key);
      if (key == last) return true;
    }
    return false;
  };

  table_->scan(from, [&](std::string_view key, std::string_view value) {
    if (!key.starts_with(prefix)) return false;
    if (!catch_up(key) && entries.size() < limit) entries.push_back({std::string(key), std::string(value)});
    return entries.size() < limit;
  });
  catch_up(std::nullopt);
  return entries;
}

void KeyValueStore::erase_prefix(std::string_view prefix) {
  constexpr size_t kStep = 1024;
  for (std::string from;;) {
    std::vector<Entry> entries = scan(prefix, from, kStep);
    if (!entries.empty()) from = entries.back().key;
    for (Entry& entry : entries) erase(std::move(entry.key));
    if (entries.size() < kStep) return;
  }
}

void KeyValueStore::change(std::string key, std::optional<std::string> value) {
  const bool table_shows_all = last_commit_ || is_disk_full(last_commit_.error());
  if (!value && table_shows_all && !committing_.contains(key) && !table_->get(key)) {
    pending_.erase(key);  // The disk never had it.
    return;
  }
  const size_t size = key.size() + (value ? value->size() : 0) + kEntryOverhead;
  if (pending_.insert_or_assign(std::move(key), std::move(value)).second) pending_bytes_ += size;
  if (pending_.size() == 1 || pending_bytes_ >= kCommitBytes) work_.notify_all();
}

bool KeyValueStore::backlogged() const { return pending_bytes_ > kBacklogBytes; }

Task<Result<void>> KeyValueStore::sync() {
  if (pending_.empty() && commits_begun_ == commits_ended_) co_return {};
  // Even with nothing pending, a commit that is under way can fail and hand its changes to the next.
  const uint64_t needed = commits_begun_ + 1;
  sync_wanted_ = true;
  work_.notify_all();
  const WaitingFor disk(WaitCause::disk);
  while (commits_ended_ < needed) co_await committed_.wait();
  co_return last_commit_;
}

Task<void> KeyValueStore::sync_at_any_cost() {
  while (true) {
    if (const Result<void> synced = co_await sync(); synced) co_return;
    co_await runtime_.sleep(kPauseAfterFailure);
  }
}

Task<void> KeyValueStore::commit_forever() {
  while (true) {
    while (pending_.empty() && !sync_wanted_) co_await work_.wait();
    const Instant due = runtime_.now() + (last_commit_ ? kCommitDelay : kPauseAfterFailure);
    while (!sync_wanted_ && (pending_bytes_ < kCommitBytes || !last_commit_) && runtime_.now() < due) {
      co_await runtime_.wait_for(work_, due - runtime_.now());
    }
    co_await commit();
  }
}

Task<void> KeyValueStore::commit() {
  committing_.swap(pending_);
  const size_t bytes = std::exchange(pending_bytes_, 0);
  sync_wanted_ = false;
  ++commits_begun_;
  const auto apply = [this] { return table_->apply(committing_); };
  Result<void> outcome;
  if (!committing_.empty()) outcome = co_await runtime_.offload(apply);
  table_->refresh();
  if (outcome) {
    trouble_.clear("the disk takes writes again");
  } else {
    trouble_.report(outcome.error().message);
    pending_.merge(committing_);  // Newer changes to the same keys win.
    pending_bytes_ += bytes;
  }
  committing_.clear();
  last_commit_ = outcome;
  ++commits_ended_;
  committed_.notify_all();
}

}  // namespace tailorfs
