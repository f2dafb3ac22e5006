#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/async/runtime.h"
#include "common/async/scope.h"
#include "common/base/log.h"
#include "common/base/pack.h"
#include "common/storage/disk.h"

namespace tailorfs {

// A sorted map whose changes show at once and reach the disk later, in batches, on a worker. After a crash it holds
// what it held at some moment between two waits of its user, no earlier than the last `sync` that succeeded.
// Keys start with a letter that names their kind; '!' is taken.
class KeyValueStore {
 public:
  struct Entry {
    std::string key;
    std::string value;
  };

  // Gives the changes that take a table from one format to the next. They and the new number are one commit.
  using Migration = std::function<Result<Table::Batch>(Table& old)>;
  using NoKey = std::array<uint8_t, 0>;

  static constexpr std::string_view kFormatKey = "!format";

  // Brings the store to `format`, at which the last of `migrations` ends. One of a later format, or of one that they
  // do not reach, is refused untouched. It blocks.
  static Result<std::unique_ptr<KeyValueStore>> open(Runtime& runtime, Disk& disk, const std::string& name,
                                                     uint32_t format, std::span<const Migration> migrations = {});
  KeyValueStore(Runtime& runtime, std::unique_ptr<Table> table, std::string path);

  // Fails unless the first `limit` saved records whose keys start with `prefix` have a Key after that, and hold a
  // Value. Call it at the start for all that cannot be had again, since nobody may take such a record for a missing
  // one. If `read` later meets a record of that kind that it cannot read, the process ends.
  template <class Key, class Value>
  Result<void> check_records(std::string_view prefix, size_t limit = SIZE_MAX) {
    return check_records(prefix, limit, [](auto key, auto value) { return unpack<Key>(key) && unpack<Value>(value); });
  }

  // The view holds until the next change or wait.
  std::optional<std::string_view> get(std::string_view key);
  template <class T>
  std::optional<T> load(std::string_view key) {
    const auto text = get(key);
    return text ? read<T>(key, *text) : std::nullopt;
  }
  // Logs a record that is no T.
  template <class T>
  std::optional<T> read(std::string_view key, std::string_view text) {
    std::optional<T> value = unpack<T>(text);
    if (!value) report_unreadable(key);
    return value;
  }
  // The first `limit` entries whose keys start with `prefix` and are not below `from`.
  std::vector<Entry> scan(std::string_view prefix, std::string_view from, size_t limit);

  void put(std::string key, std::string value) { change(std::move(key), std::move(value)); }
  void erase(std::string key) { change(std::move(key), std::nullopt); }
  void erase_prefix(std::string_view prefix);

  // Waits until every change so far is durable. Callers at the same time share one commit.
  Task<Result<void>> sync();
  // The same, for as long as the disk refuses.
  Task<void> sync_at_any_cost();
  // Whether the key's last change is durable.
  bool is_saved(std::string_view key) const { return !pending_.contains(key) && !committing_.contains(key); }

  // Whether changes come faster than the disk takes them, or it takes none. Add only what you must, then.
  bool backlogged() const;
  uint64_t live_bytes() { return table_->live_bytes(); }
  uint64_t file_bytes() { return table_->file_bytes(); }

 private:
  Result<void> check_records(std::string_view prefix, size_t limit,
                             bool (*is_readable)(std::string_view, std::string_view));
  void report_unreadable(std::string_view key);
  void change(std::string key, std::optional<std::string> value);
  Task<void> commit_forever();
  Task<void> commit();

  Runtime& runtime_;
  std::unique_ptr<Table> table_;
  std::string path_;
  std::string vital_kinds_;       // The first letters of the prefixes that `check_records` got.
  std::string unreadable_kinds_;  // The first letters of the keys that have been reported.
  Table::Batch pending_;
  Table::Batch committing_;
  size_t pending_bytes_ = 0;
  bool sync_wanted_ = false;
  uint64_t commits_begun_ = 0;
  uint64_t commits_ended_ = 0;
  Result<void> last_commit_;
  log::Trouble trouble_;
  Condition work_;
  Condition committed_;
  Scope scope_;
};

}  // namespace tailorfs
