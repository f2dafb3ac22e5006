#include "proxy-client/cache/use_order.h"

namespace tailorfs {

UseOrder::UseOrder(KeyValueStore& store, char kind)
    : store_(store), kind_(kind), totals_(store.load<Totals>(pack('t', kind)).value_or(Totals())) {}

uint64_t UseOrder::add(std::string key) {
  const uint64_t stamp = totals_.next_stamp++;
  ++totals_.entries;
  store_.put(pack(kind_, stamp), std::move(key));
  save();
  return stamp;
}

void UseOrder::remove(uint64_t stamp) {
  totals_.entries -= std::min<uint64_t>(totals_.entries, 1);
  store_.erase(pack(kind_, stamp));
  save();
}

void UseOrder::add_weight(int64_t weight) {
  totals_.weight = std::max<int64_t>(static_cast<int64_t>(totals_.weight) + weight, 0);
  save();
}

bool UseOrder::is_worth_moving(uint64_t stamp, uint64_t capacity) const {
  return totals_.weight > capacity / 2 && totals_.next_stamp - stamp > totals_.entries / 8 + 1 && !store_.backlogged();
}

std::optional<UseOrder::Oldest> UseOrder::oldest(uint64_t from) {
  std::vector<KeyValueStore::Entry> first = store_.scan(pack(kind_), pack(kind_, std::max(from, least_stamp_)), 1);
  if (first.empty()) return std::nullopt;
  const uint64_t stamp = unpack<uint64_t>(std::string_view(first[0].key).substr(1)).value_or(least_stamp_);
  if (from <= least_stamp_) least_stamp_ = stamp;
  return Oldest{stamp, std::move(first[0].value)};
}

}  // namespace tailorfs
