#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string_view>
#include <utility>

struct MDB_txn;

namespace tailorfs {

// The records of one LMDB transaction. LMDB has no checksums, so each stored value ends with one, which covers its key
// too. A record that comes from here was once written; range_sums.h tells whether it is the latest, and whether any is
// missing.
class LmdbRecords {
 public:
  struct Record {
    std::string_view key;
    std::string_view value;
    uint32_t checksum = 0;
  };
  // Returns whether to go on.
  using Visitor = std::function<bool(const Record&)>;
  // Gets what is wrong with the file. Only while salvaging may it return.
  using DamageHandler = std::function<void(const char* symptom)>;

  // Call it once for each environment. It ends the searches that a damaged page would make endless.
  static int limit_searches(MDB_txn* transaction, unsigned table);

  // Holds on to `on_damage`.
  LmdbRecords(MDB_txn* transaction, unsigned table, const DamageHandler& on_damage);

  std::optional<Record> find(std::string_view key) const;
  void scan(std::string_view from, const Visitor& visit) const;
  // The last record below `key`, and the one after that.
  std::pair<std::optional<Record>, std::optional<Record>> around(std::string_view key) const;
  // Shows the records that are intact and within reach, and passes over damage.
  void salvage(const Visitor& visit) const;
  // As LMDB has counted them.
  uint64_t count() const;
  // Steps through LMDB's list of free pages, which otherwise only a commit reads.
  void check_free_list() const;

  // These give zero, or LMDB's code for a failure that is not damage.
  int put(std::string_view key, std::string_view value) const;
  int erase(std::string_view key) const;
  // Ends the transaction, even if it fails.
  int commit() const;

  void expect(bool holds, const char* symptom) const;
  static uint32_t checksum_of(std::string_view key, std::string_view value);

 private:
  class Cursor;

  bool found(int code) const;
  int written(int code) const;
  std::optional<Record> intact(std::string_view key, std::string_view stored) const;
  Record checked(std::string_view key, std::string_view stored) const;

  MDB_txn* transaction_;
  unsigned table_;
  const DamageHandler& on_damage_;
  size_t map_bytes_ = 0;  // No value can be longer.
};

}  // namespace tailorfs
