#include "common/storage/range_sums.h"

#include <algorithm>
#include <vector>

#include "common/base/pack.h"

namespace tailorfs::range_sums {
namespace {

using Record = LmdbRecords::Record;

constexpr std::string_view kSumPrefix{"\0\1", 2};  // The range's start follows.
constexpr size_t kLongestStart = 500;              // With the prefix, it must fit LMDB's keys.
constexpr uint32_t kRecordsInNewRange = 12;
constexpr uint32_t kMostRecordsInRange = 2 * kRecordsInNewRange;
constexpr const char* kWrongSum = "records are missing or out of date";

struct RangeSum {
  uint32_t records = 0;
  uint32_t checksums = 0;

  void add(uint32_t checksum) { ++records, checksums += checksum; }
  void remove(uint32_t checksum) { --records, checksums -= checksum; }
  bool operator==(const RangeSum&) const = default;
  static auto fields(auto& self) { return std::tie(self.records, self.checksums); }
};

struct KeyRange {
  std::string start;
  std::optional<std::string> end;  // The start of the next one.
  RangeSum sum;

  bool reaches(std::string_view key) const { return !end || key < *end; }
};

std::string sum_key(std::string_view start) { return std::string(kSumPrefix).append(start); }

KeyRange range_of(const LmdbRecords& records, std::string_view key) {
  const auto [own, next] = records.around(sum_key(key.substr(0, kLongestStart)) + '\0');
  const std::optional<RangeSum> sum =
      own && own->key.starts_with(kSumPrefix) ? unpack<RangeSum>(own->value) : std::nullopt;
  records.expect(sum.has_value(), kWrongSum);
  KeyRange range{std::string(own.value().key.substr(kSumPrefix.size())), std::nullopt, sum.value()};
  if (next && next->key.starts_with(kSumPrefix)) range.end = next->key.substr(kSumPrefix.size());
  return range;
}

// Shows each record of the range, and gives their sum.
RangeSum add_up(const LmdbRecords& records, const KeyRange& range, const auto& visit) {
  RangeSum sum;
  records.scan(range.start, [&](const Record& record) {
    if (!range.reaches(record.key)) return false;
    sum.add(record.checksum);
    visit(record);
    return true;
  });
  return sum;
}

// Saves the range as several short ones. `is_summed` says whether its own sum can be compared first.
int divide(const LmdbRecords& records, const KeyRange& range, bool is_summed) {
  std::vector<std::pair<std::string, RangeSum>> parts{{range.start, {}}};
  std::string_view previous;
  const RangeSum sum = add_up(records, range, [&](const Record& record) {
    if (parts.back().second.records >= kRecordsInNewRange) {
      const size_t shared = std::ranges::mismatch(previous, record.key).in1 - previous.begin();
      if (shared < kLongestStart) parts.emplace_back(record.key.substr(0, shared + 1), RangeSum());
    }
    parts.back().second.add(record.checksum);
    previous = record.key;
  });
  records.expect(!is_summed || sum == range.sum, kWrongSum);
  for (const auto& [start, part] : parts) {
    if (const int code = records.put(sum_key(start), pack(part))) return code;
  }
  return 0;
}

int save_range(const LmdbRecords& records, const KeyRange& range) {
  if (range.sum.records > kMostRecordsInRange) return divide(records, range, /*is_summed=*/true);
  if (range.sum == RangeSum() && range.start != kLeastKey) return records.erase(sum_key(range.start));
  return records.put(sum_key(range.start), pack(range.sum));
}

}  // namespace

std::optional<std::string_view> get(const LmdbRecords& records, std::string_view key) {
  if (key < kLeastKey) return std::nullopt;
  const KeyRange range = range_of(records, key);
  std::optional<std::string_view> value;
  const auto pick = [&](const Record& record) {
    if (record.key == key) value = record.value;
  };
  records.expect(add_up(records, range, pick) == range.sum, kWrongSum);
  return value;
}

void scan(const LmdbRecords& records, std::string_view from, const Table::Visitor& visit) {
  std::vector<Record> found;
  const auto keep = [&](const Record& record) {
    if (record.key >= from) found.push_back(record);
  };
  for (std::optional<std::string> next(std::max(from, kLeastKey)); next; found.clear()) {
    const KeyRange range = range_of(records, *next);
    records.expect(add_up(records, range, keep) == range.sum, kWrongSum);
    for (const Record& record : found) {
      if (!visit(record.key, record.value)) return;
    }
    next = range.end;
  }
}

// A sum changes only by the difference that the batch makes, so one that shows damage goes on showing it.
int apply(const LmdbRecords& records, const Table::Batch& batch) {
  for (auto change = batch.begin(); change != batch.end();) {
    check(change->first >= kLeastKey, "a key starts with a byte other than zero");
    KeyRange range = range_of(records, change->first);
    for (; change != batch.end() && range.reaches(change->first); ++change) {
      const auto& [key, value] = *change;
      if (const std::optional<Record> old = records.find(key)) range.sum.remove(old->checksum);
      if (value) range.sum.add(LmdbRecords::checksum_of(key, *value));
      if (const int code = value ? records.put(key, *value) : records.erase(key)) return code;
    }
    if (const int code = save_range(records, range)) return code;
  }
  return 0;
}

int rebuild(const LmdbRecords& records) {
  std::vector<std::string> outdated;
  records.scan(kSumPrefix, [&](const Record& record) {
    if (record.key.starts_with(kSumPrefix)) outdated.emplace_back(record.key);
    return record.key.starts_with(kSumPrefix);
  });
  for (const std::string& key : outdated) {
    if (const int code = records.erase(key)) return code;
  }
  return divide(records, {.start = std::string(kLeastKey)}, /*is_summed=*/false);
}

}  // namespace tailorfs::range_sums
