#include "proxy-client/whole_file/lost_writes.h"

#include "common/base/hash.h"
#include "common/base/log.h"
#include "common/base/pack.h"

namespace tailorfs {
namespace {

const std::string kLogFolder = "unstable";
// Linux commits within half a minute, and has then to find us again.
constexpr Duration kTimeToRepeat = 2min;

std::string log_name(const Handle& file) { return fmt::format("{}/{:016x}", kLogFolder, hash64(file.view())); }

Result<std::string> content_of_log(Disk& disk, const std::string& name) {
  const auto log = disk.open_file(name, Disk::Open::existing);
  const Result<uint64_t> size = log ? (*log)->size() : log.error();
  if (!size) return size.error();
  std::string text(*size, 0);
  if (const Result<size_t> read = (*log)->read(0, text); !read) return read.error();
  return text;
}

}  // namespace

Result<void> LostWrites::recover() {
  const Result<std::vector<std::string>> names = disk_.list(kLogFolder);
  if (!names) return names.error();
  for (const std::string& name : *names) {
    const std::string path = fmt::format("{}/{}", kLogFolder, name);
    const Result<std::string> text = content_of_log(disk_, path);
    if (!text) return text.error();
    recover_log(path, *text);
  }
  return {};
}

// The log goes on, since a second crash would lose the repeats too.
void LostWrites::recover_log(const std::string& log_path, std::string_view text) {
  Unpacker in(text);
  const auto file = in.next<Handle>();
  while (in.ok()) {
    const ByteRange range{in.next<uint64_t>(), in.next<uint64_t>()};
    if (in.ok() && range.begin < range.end) logs_[file].writes.push_back({++writes_, range});
  }
  if (!logs_.contains(file)) std::ignore = disk_.remove(log_path);
  note_loss(file);
}

std::vector<ByteRange> LostWrites::ranges_of(const Log& log, uint64_t mark) {
  std::vector<ByteRange> ranges;
  for (const auto& [number, range] : log.writes) {
    if (number > mark) break;
    if (!ranges.empty() && ranges.back().end == range.begin) {
      ranges.back().end = range.end;
    } else {
      ranges.push_back(range);
    }
  }
  return ranges;
}

void LostWrites::note_loss(const Handle& file) {
  const auto log = logs_.find(file);
  if (log == logs_.end()) return;
  const auto give_up = [this, file, lost = mark()] { settle(file, lost); };
  missing_[file] = {ranges_of(log->second, mark()), mark(), runtime_.after(kTimeToRepeat, give_up)};
}

void LostWrites::note_write(const Handle& file, ByteRange range, Stability stability) {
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
  save(file, log);
}

// A write that cannot be logged does not fail, which would cost its data. Until the next is logged, a crash may then
// show a gap.
void LostWrites::save(const Handle& file, Log& log) {
  const auto disk_file = disk_.open_file(log_name(file), Disk::Open::or_create);
  if (!disk_file) return;
  const std::string head = pack(file);
  const uint64_t offset = log.saved == 0 ? 0 : head.size() + log.saved * 2 * sizeof(uint64_t);
  std::string text = log.saved == 0 ? head : "";
  for (const auto& [number, range] : std::span(log.writes).subspan(log.saved)) text += pack(range.begin, range.end);
  if (!(*disk_file)->write(offset, text)) return;
  if (log.saved == 0) std::ignore = (*disk_file)->truncate(text.size());
  log.saved = log.writes.size();
}

void LostWrites::settle(const Handle& file, uint64_t mark) {
  const auto found = logs_.find(file);
  if (found == logs_.end()) return;
  Log& log = found->second;
  if (std::erase_if(log.writes, [mark](const Logged& write) { return write.number <= mark; }) == 0) return;
  if (const auto lost = missing_.find(file); lost != missing_.end()) {
    lost->second.ranges = ranges_of(log, lost->second.mark);
    if (lost->second.ranges.empty()) missing_.erase(lost);
  }
  log.saved = 0;
  if (!log.writes.empty()) return save(file, log);
  logs_.erase(found);
  std::ignore = disk_.remove(log_name(file));
}

}  // namespace tailorfs
