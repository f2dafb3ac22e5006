#include "proxy-client/pending/copies/unstable_writes.h"

#include "common/base/pack.h"

namespace tailorfs {
namespace {

constexpr char kUnstableLetter = 'u';
// Linux commits within half a minute, and has then to find us again.
constexpr Duration kTimeToRepeat = 2min;

}  // namespace

std::pair<std::string, std::string> UnstableWrites::note_for(const Handle& file, uint64_t number, ByteRange range) {
  return {kUnstableLetter + pack(file, number), pack(range.begin, range.end)};
}

// The notes stay, since a second crash would lose the repeats too.
UnstableWrites::UnstableWrites(Runtime& runtime, JournalNotes& notes) : runtime_(runtime), notes_(notes) {
  for (const auto& [key, value] : notes.starting_with(kUnstableLetter)) {
    const std::string both = key + value;
    Unpacker in(both);
    const auto file = in.next<Handle>();
    const Write run{in.next<uint64_t>(), {in.next<uint64_t>(), in.next<uint64_t>()}};
    if (!in.ok() || run.range.begin >= run.range.end) {
      notes.erase(kUnstableLetter + key);
      continue;
    }
    logs_[file].writes.push_back(run);
    logs_[file].runs.push_back(run);
    writes_ = std::max(writes_, run.number);
  }
  for (const auto& [file, log] : logs_) note_loss(file);
}

void UnstableWrites::join(std::vector<Write>& runs, const Write& write) {
  if (!runs.empty() && runs.back().range.end == write.range.begin) {
    runs.back().range.end = write.range.end;
  } else {
    runs.push_back(write);
  }
}

std::vector<ByteRange> UnstableWrites::ranges_of(const Log& log, uint64_t mark) {
  std::vector<Write> runs;
  for (const Write& write : log.writes) {
    if (write.number <= mark) join(runs, write);
  }
  std::vector<ByteRange> ranges;
  for (const Write& run : runs) ranges.push_back(run.range);
  return ranges;
}

void UnstableWrites::note_loss(const Handle& file) {
  const auto log = logs_.find(file);
  if (log == logs_.end()) return;
  const auto give_up = [this, file, lost = mark()] { settle(file, lost); };
  missing_[file] = {ranges_of(log->second, mark()), mark(), runtime_.after(kTimeToRepeat, give_up)};
}

void UnstableWrites::note_write(const Handle& file, ByteRange range, Stability stability) {
  if (const auto found = missing_.find(file); found != missing_.end()) {
    std::vector<ByteRange> rest;
    for (const ByteRange& gap : found->second.ranges) {
      if (gap.begin < range.begin) rest.push_back({gap.begin, std::min(gap.end, range.begin)});
      if (gap.end > range.end) rest.push_back({std::max(gap.begin, range.end), gap.end});
    }
    found->second.ranges = std::move(rest);
    if (found->second.ranges.empty()) missing_.erase(found);
  }
  if (stability != Stability::unstable) return;
  Log& log = logs_[file];
  log.writes.push_back({++writes_, range});
  join(log.runs, log.writes.back());
  save(file, log.runs.back());
}

// A write whose note finds no room does not fail, which would cost its data. A crash may then show a gap.
void UnstableWrites::save(const Handle& file, const Write& run) {
  auto [key, value] = note_for(file, run.number, run.range);
  notes_.set(key, std::move(value), JournalNotes::Room::ordinary);
}

void UnstableWrites::settle(const Handle& file, uint64_t mark) {
  const auto found = logs_.find(file);
  if (found == logs_.end()) return;
  Log& log = found->second;
  if (std::erase_if(log.writes, [mark](const Write& write) { return write.number <= mark; }) == 0) return;
  if (const auto lost = missing_.find(file); lost != missing_.end()) {
    lost->second.ranges = ranges_of(log, lost->second.mark);
    if (lost->second.ranges.empty()) missing_.erase(lost);
  }
  // The new notes come first, so that a crash between the two forgets nothing.
  const std::vector<Write> old_runs = std::exchange(log.runs, {});
  for (const Write& write : log.writes) join(log.runs, write);
  for (const Write& run : log.runs) save(file, run);
  for (const Write& run : old_runs) {
    if (run.number <= mark) notes_.erase(note_for(file, run.number, run.range).first);
  }
  if (log.writes.empty()) logs_.erase(found);
}

}  // namespace tailorfs
