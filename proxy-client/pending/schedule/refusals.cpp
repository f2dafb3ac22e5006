#include "proxy-client/pending/schedule/refusals.h"

#include <algorithm>
#include <array>

namespace tailorfs {
namespace {

using Outcome = Verdict::Outcome;

// Each array has a column for each WorkKind.
struct RefusalRow {
  Status refusal = Status::ok;
  std::array<Outcome, 4> outcomes{};
  std::array<const char*, 4> reasons{};  // Where there is none, the status is described.
};

constexpr Outcome kRetry = Outcome::retry;
constexpr Outcome kConflict = Outcome::conflict;
constexpr Outcome kEither = Outcome::conflict_or_retry;
constexpr std::array kForGood{kConflict, kConflict, kRetry, kConflict};

// Data waits for an origin that is full or failing. A name does not, since it would hold up the very removals that
// could make room. Nor does a copy, since a close waits for it.
//
// A replacement hears of a refusal for good only while the conflict of its content cannot be saved. Once that is saved,
// the rename is given up.
constexpr auto kRefusals = std::to_array<RefusalRow>({
    {Status::jukebox, {kRetry, kRetry, kRetry, kEither}},
    {Status::io, {kRetry, kConflict, kRetry, kEither}},
    {Status::server_fault, {kRetry, kConflict, kRetry, kEither}},
    {Status::no_space, {kRetry, kConflict, kConflict, kEither}},
    {Status::quota, {kRetry, kConflict, kConflict, kEither}},
    {Status::read_only, {kRetry, kConflict, kConflict, kEither}},
    {Status::overtaken,
     kForGood,
     {"another writer changed the file first", "another writer changed the name or its file first", nullptr,
      "another writer changed the file before an interrupted store ended"}},
    {Status::stale,
     kForGood,
     {"the file was removed or replaced", "its file or folder is not at the origin", nullptr,
      "the file was removed or replaced while it was open"}},
    {Status::no_entry, kForGood, {nullptr, "its file or folder is not at the origin"}},
    {Status::exists, kForGood, {nullptr, "another writer took the name first"}},
    {Status::interrupted, kForGood, {nullptr, nullptr, nullptr, "this client ended while the file was being written"}},
});
constexpr RefusalRow kOtherRefusals{.outcomes = kForGood};

constexpr std::array kPlainReasons{
    "the origin refused the change: ", "the origin refused it: ",
    "the origin refused its new content, so the old file stays: ", "the store was refused: "};
constexpr std::array<Duration, 4> kPauses{2s, 100ms, 2s, 10s};

}  // namespace

Verdict verdict_on(WorkKind kind, Status refusal) {
  const auto* const found = std::ranges::find(kRefusals, refusal, &RefusalRow::refusal);
  const RefusalRow& row = found == kRefusals.end() ? kOtherRefusals : *found;
  const auto column = static_cast<size_t>(kind);
  const char* const reason = row.reasons[column];
  return {row.outcomes[column], kPauses[column],
          reason != nullptr ? reason : kPlainReasons[column] + describe(refusal)};
}

}  // namespace tailorfs
