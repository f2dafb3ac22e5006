#pragma once

#include <memory>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "common/disk.h"
#include "common/log.h"
#include "common/pack.h"
#include "common/runtime.h"
#include "common/scope.h"

namespace tailorfs {

// A sorted map whose changes show at once and reach the disk later, in batches, on a worker. After a crash it holds
// what it held at some moment between two waits of its user, no earlier than the last `sync` that succeeded.
// Keys start with a letter that names their kind; '!' is taken.
class Store {
 public:
  struct Entry {
    std::string key;
    std::string value;
  };

  // Refuses, untouched, a store of any other `format`.
  static Result<std::unique_ptr<Store>> open(Runtime& runtime, Disk& disk, const std::string& name, uint32_t format);
  Store(Runtime& runtime, std::unique_ptr<Table> table);

  // The view holds until the next change or wait.
  std::optional<std::string_view> get(std::string_view key);
  template <class T>
  std::optional<T> load(std::string_view key) {
    const auto text = get(key);
    return text ? unpack<T>(*text) : std::nullopt;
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
  void change(std::string key, std::optional<std::string> value);
  Task<void> commit_forever();
  Task<void> commit();

  Runtime& runtime_;
  std::unique_ptr<Table> table_;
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
