#pragma once

#include "common/storage/key_value_store.h"

namespace tailorfs {

// A least-recently-used list of the cache's entries of one kind, with their total weight. It lives in the store, so it
// takes no memory for each entry. An entry's position in the list is a rising number, its stamp, which the entry itself
// must remember.
class UseOrder {
 public:
  UseOrder(KeyValueStore& store, char kind);

  // `key` is what `oldest` gives back. Returns the stamp.
  uint64_t add(std::string key);
  void remove(uint64_t stamp);
  void add_weight(int64_t weight);
  uint64_t weight() const { return totals_.weight; }
  // Whether a use should move the entry to the end. That costs a write, so it waits until eviction is in sight.
  bool is_worth_moving(uint64_t stamp, uint64_t capacity) const;

  struct Oldest {
    uint64_t stamp;
    std::string key;
  };
  // Of those whose stamp is at least `from`.
  std::optional<Oldest> oldest(uint64_t from = 0);

 private:
  struct Totals {
    uint64_t next_stamp = 1;
    uint64_t entries = 0;
    uint64_t weight = 0;

    static auto fields(auto& self) { return std::tie(self.next_stamp, self.entries, self.weight); }
  };

  void save() { store_.put(pack('t', kind_), pack(totals_)); }

  KeyValueStore& store_;
  char kind_;
  Totals totals_;
  uint64_t least_stamp_ = 0;
};

}  // namespace tailorfs
