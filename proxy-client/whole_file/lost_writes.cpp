#include "proxy-client/whole_file/lost_writes.h"

#include "common/hash.h"
#include "common/log.h"
#include "common/pack.h"

namespace tailorfs {
namespace {

const std::string kLogFolder = "unstable";
// Linux commits within half a minute, and has then to find us again.
constexpr Duration kTimeToRepeat = 2min;

std::string log_name(const Handle& file) { return fmt::format("{}/{:016x}", kLogFolder, hash64(file.view())); }

std::string content_of_log(Disk& disk, const std::string& name) {
  const auto log = disk.open_file(name, Disk::Open::existing);
  const Result<uint64_t> size = log ? (*log)->size() : log.error();
  std::string text(size ? *size : 0, 0);
  return size && (*log)->read(0, text) ? text : "";
}

}  // namespace

LostWrites::LostWrites(Runtime& runtime, Disk& disk) : runtime_(runtime), disk_(disk) {
  const Result<std::vector<std::string>> names = disk.list(kLogFolder);
  for (const std::string& name : names ? *names : std::vector<std::string>())
    recover(fmt::format("{}/{}", kLogFolder, name));
}

// The log goes on, since a second crash would lose the repeats too.
void LostWrites::recover(const std::string& log_path) {
  const std::string text = content_of_log(disk_, log_path);
  Unpacker log(text);
  const auto file = log.next<Handle>();
  while (log.ok()) {
    const ByteRange range{log.next<uint64_t>(), log.next<uint64_t>()};
    if (log.ok()) logs_[file].push_back({++writes_, range});
  }
  if (!logs_.contains(file)) std::ignore = disk_.remove(log_path);
  note_loss(file);
}

void LostWrites::note_loss(const Handle& file) {
  const auto log = logs_.find(file);
  if (log == logs_.end()) return;
  std::vector<ByteRange> ranges;
  for (const auto& [number, range] : log->second) {
    if (range.begin >= range.end) continue;
    if (!ranges.empty() && ranges.back().end == range.begin) {
      ranges.back().end = range.end;
    } else {
      ranges.push_back(range);
    }
  }
  if (ranges.empty()) return;
  missing_[file] = std::move(ranges);
  expiry_ = runtime_.after(kTimeToRepeat, [this] {
    while (!missing_.empty()) forget(Handle(missing_.begin()->first));
  });
}

void LostWrites::note_write(const Handle& file, ByteRange range, Stability stability) {
  if (const auto found = missing_.find(file); found != missing_.end()) {
    std::vector<ByteRange> rest;
    for (const ByteRange& gap : found->second) {
      if (gap.begin < range.begin) rest.push_back({gap.begin, std::min(gap.end, range.begin)});
      if (gap.end > range.end) rest.push_back({std::max(gap.begin, range.end), gap.end});
    }
    found->second = std::move(rest);
    if (found->second.empty()) missing_.erase(found);
  }
  if (stability != Stability::unstable) return;
  std::vector<Logged>& log = logs_[file];
  log.push_back({++writes_, range});
  save(file, log.size() - 1);
}

// From that entry on. A write that cannot be logged does not fail, which would cost its data. A crash may then show a
// gap until its repeat.
void LostWrites::save(const Handle& file, size_t first) {
  const std::string head = pack(file);
  const uint64_t offset = first == 0 ? 0 : head.size() + first * 2 * sizeof(uint64_t);
  std::string text = first == 0 ? head : "";
  for (const Logged& write : std::span(logs_.at(file)).subspan(first)) text += pack(write.range.begin, write.range.end);
  const auto log = disk_.open_file(log_name(file), Disk::Open::or_create);
  if (log && (*log)->write(offset, text) && first == 0) std::ignore = (*log)->truncate(text.size());
}

void LostWrites::settle(const Handle& file, uint64_t mark) {
  const auto log = logs_.find(file);
  if (log == logs_.end() || log->second.front().number > mark) return;
  std::erase_if(log->second, [mark](const Logged& write) { return write.number <= mark; });
  const bool were_missing = missing_.erase(file) > 0;
  if (log->second.empty()) {
    logs_.erase(log);
    std::ignore = disk_.remove(log_name(file));
    return;
  }
  save(file, 0);
  if (were_missing) note_loss(file);
}

}  // namespace tailorfs
