#include "common/storage/lmdb_records.h"

#include <lmdb.h>

#include <cerrno>
#include <climits>
#include <cstring>

#include "common/base/check.h"
#include "common/base/hash.h"
#include "common/storage/memory_faults.h"

namespace tailorfs {
namespace {

constexpr size_t kChecksumSize = sizeof(uint32_t);
constexpr MDB_dbi kFreeList = 0;  // As `mdb_stat -f` reads it.

MDB_val to_value(std::string_view text) { return {text.size(), const_cast<char*>(text.data())}; }
std::string_view to_view(const MDB_val& value) { return {static_cast<const char*>(value.mv_data), value.mv_size}; }

constexpr int kMostComparisons = 10'000;  // In one call. A search in a sound tree needs a few dozen.
thread_local int comparisons_left = 0;

// The same order as LMDB's own.
int compare_keys(const MDB_val* left, const MDB_val* right) {
  if (--comparisons_left < 0) leave_as_fault();
  return to_view(*left).compare(to_view(*right));
}

// Gives the code of a call that reads pages, or MDB_CORRUPTED if it faults.
int guarded(const auto& call) {
  int code = 0;
  comparisons_left = kMostComparisons;
  return runs_without_fault([&] { code = call(); }) ? code : MDB_CORRUPTED;
}

}  // namespace

class LmdbRecords::Cursor {
 public:
  Cursor(MDB_txn* transaction, MDB_dbi table) {
    check(guarded([&] { return mdb_cursor_open(transaction, table, &cursor_); }) != ENOMEM, "there is memory");
  }
  ~Cursor() { mdb_cursor_close(cursor_); }
  Cursor(const Cursor&) = delete;
  Cursor& operator=(const Cursor&) = delete;

  int move(MDB_cursor_op step) {
    return guarded([&] { return mdb_cursor_get(cursor_, &key_, &stored_, step); });
  }
  int seek(std::string_view from) {
    key_ = to_value(from);
    return move(from.empty() ? MDB_FIRST : MDB_SET_RANGE);
  }
  std::string_view key() const { return to_view(key_); }
  std::string_view stored() const { return to_view(stored_); }

 private:
  MDB_cursor* cursor_ = nullptr;
  MDB_val key_{};
  MDB_val stored_{};
};

int LmdbRecords::limit_searches(MDB_txn* transaction, unsigned table) {
  return mdb_set_compare(transaction, table, &compare_keys);
}

LmdbRecords::LmdbRecords(MDB_txn* transaction, unsigned table, const DamageHandler& on_damage)
    : transaction_(transaction), table_(table), on_damage_(on_damage) {
  MDB_envinfo map{};
  mdb_env_info(mdb_txn_env(transaction), &map);
  map_bytes_ = map.me_mapsize;
}

std::optional<LmdbRecords::Record> LmdbRecords::find(std::string_view key) const {
  MDB_val wanted = to_value(key);
  MDB_val stored{};
  if (key.empty() || !found(guarded([&] { return mdb_get(transaction_, table_, &wanted, &stored); })))
    return std::nullopt;
  return checked(key, to_view(stored));
}

void LmdbRecords::scan(std::string_view from, const Visitor& visit) const {
  Cursor cursor(transaction_, table_);
  std::string_view previous;
  for (int code = cursor.seek(from); found(code); code = cursor.move(MDB_NEXT)) {
    const Record record = checked(cursor.key(), cursor.stored());
    expect(record.key >= from && record.key > previous, "its records are out of order");
    previous = record.key;
    if (!visit(record)) return;
  }
}

std::pair<std::optional<LmdbRecords::Record>, std::optional<LmdbRecords::Record>> LmdbRecords::around(
    std::string_view key) const {
  Cursor cursor(transaction_, table_);
  std::optional<Record> below;
  std::optional<Record> next;
  if (found(cursor.seek(key))) next = checked(cursor.key(), cursor.stored());
  if (found(cursor.move(next ? MDB_PREV : MDB_LAST))) below = checked(cursor.key(), cursor.stored());
  expect((!below || below->key < key) && (!next || next->key >= key), "its records are out of order");
  return {below, next};
}

// A cursor cannot step over a damaged page. So each first byte of a key gets a search of its own.
void LmdbRecords::salvage(const Visitor& visit) const {
  for (int first = 1; first <= UCHAR_MAX; ++first) {
    const char letter = static_cast<char>(first);
    Cursor cursor(transaction_, table_);
    size_t steps = 0;
    for (int code = cursor.seek({&letter, 1}); code == 0 && ++steps < map_bytes_; code = cursor.move(MDB_NEXT)) {
      const std::optional<Record> record = intact(cursor.key(), cursor.stored());
      if (record && !record->key.starts_with(letter)) break;
      if (record && !visit(*record)) return;
    }
  }
}

uint64_t LmdbRecords::count() const {
  MDB_stat table{};
  mdb_stat(transaction_, table_, &table);
  return table.ms_entries;
}

void LmdbRecords::check_free_list() const {
  MDB_stat list{};
  mdb_stat(transaction_, kFreeList, &list);
  Cursor cursor(transaction_, kFreeList);
  size_t seen = 0;
  while (seen <= list.ms_entries && found(cursor.move(MDB_NEXT))) ++seen;
  expect(seen == list.ms_entries, "its list of free pages is wrong");
}

int LmdbRecords::put(std::string_view key, std::string_view value) const {
  const uint32_t checksum = checksum_of(key, value);
  MDB_val name = to_value(key);
  MDB_val room{value.size() + kChecksumSize, nullptr};
  return written(guarded([&] {
    if (const int code = mdb_put(transaction_, table_, &name, &room, MDB_RESERVE)) return code;
    char* const stored = static_cast<char*>(room.mv_data);
    std::memcpy(stored + value.copy(stored, value.size()), &checksum, kChecksumSize);
    return 0;
  }));
}

int LmdbRecords::erase(std::string_view key) const {
  MDB_val name = to_value(key);
  const int code = guarded([&] { return mdb_del(transaction_, table_, &name, nullptr); });
  return code == MDB_NOTFOUND ? 0 : written(code);
}

int LmdbRecords::commit() const {
  return written(guarded([this] { return mdb_txn_commit(transaction_); }));
}

void LmdbRecords::expect(bool holds, const char* symptom) const {
  if (!holds) on_damage_(symptom);
}

uint32_t LmdbRecords::checksum_of(std::string_view key, std::string_view value) {
  return static_cast<uint32_t>(hash64(value, hash64(key)));
}

// A damaged table must not pass for one that lacks the key.
bool LmdbRecords::found(int code) const {
  expect(code == 0 || code == MDB_NOTFOUND, "LMDB cannot read one of its pages");
  return code == 0;
}

// The system's codes are positive, and LMDB's own are negative. With EFAULT, LMDB took a wrong size from a page.
int LmdbRecords::written(int code) const {
  expect((code >= 0 && code != EFAULT) || code == MDB_MAP_FULL || code == MDB_TXN_FULL || code == MDB_BAD_VALSIZE,
         "LMDB cannot change one of its pages");
  return code;
}

std::optional<LmdbRecords::Record> LmdbRecords::intact(std::string_view key, std::string_view stored) const {
  if (stored.size() < kChecksumSize || stored.size() > map_bytes_) return std::nullopt;
  Record record{key, stored.substr(0, stored.size() - kChecksumSize)};
  bool matches = false;
  const auto compare = [&] {
    std::memcpy(&record.checksum, &stored[record.value.size()], kChecksumSize);
    matches = record.checksum == checksum_of(key, record.value);
  };
  return runs_without_fault(compare) && matches ? std::optional(record) : std::nullopt;
}

LmdbRecords::Record LmdbRecords::checked(std::string_view key, std::string_view stored) const {
  const std::optional<Record> record = intact(key, stored);
  expect(record.has_value(), "a record fails its checksum");
  return record.value_or(Record());
}

}  // namespace tailorfs
