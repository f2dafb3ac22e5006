#pragma once

#include "common/storage/disk.h"
#include "common/storage/lmdb_records.h"

// A checksum cannot tell that its record has vanished, or that an older version has come back. So the keys are divided
// into ranges of a dozen or two records, and the table keeps a sum for each range: the number of its records, and the
// total of their checksums. An answer comes only from a range that fits its sum. Checking that reads a page or two.
//
// The sums are records too, whose keys start with a zero byte. The keys of the table's user must not.
namespace tailorfs::range_sums {

constexpr std::string_view kLeastKey = "\1";

std::optional<std::string_view> get(const LmdbRecords& records, std::string_view key);
void scan(const LmdbRecords& records, std::string_view from, const Table::Visitor& visit);

// These give zero or LMDB's code.
int apply(const LmdbRecords& records, const Table::Batch& batch);
// Replaces all sums by those of the records as they are.
int rebuild(const LmdbRecords& records);

}  // namespace tailorfs::range_sums
