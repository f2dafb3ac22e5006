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
    await_logged(fmt::format("{}/{}", kLogFolder, name));
}

void LostWrites::await_logged(const std::string& log_path) {
  const std::string text = content_of_log(disk_, log_path);
  Unpacker log(text);
  const auto file = log.next<Handle>();
  std::vector<ByteRange> ranges;
  while (log.ok()) {
    const ByteRange range{log.next<uint64_t>(), log.next<uint64_t>()};
    if (!log.ok() || range.begin >= range.end) continue;
    if (!ranges.empty() && ranges.back().end == range.begin) {
      ranges.back().end = range.end;
    } else {
      ranges.push_back(range);
    }
  }
  if (ranges.empty()) {
    std::ignore = disk_.remove(log_path);
    return;
  }
  missing_[file] = std::move(ranges);
  log_sizes_[file] = text.size();  // The log goes on, since a second crash would lose the repeats too.
  expiry_ = runtime_.after(kTimeToRepeat, [this] {
    while (!missing_.empty()) forget(Handle(missing_.begin()->first));
  });
}

void LostWrites::note_loss(const Handle& file) {
  if (log_sizes_.erase(file) > 0) await_logged(log_name(file));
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
  if (stability == Stability::unstable) log_write(file, range);
}

// A write that cannot be logged does not fail, which would cost its data. A crash may then show a gap until its repeat.
void LostWrites::log_write(const Handle& file, ByteRange range) {
  uint64_t& size = log_sizes_[file];
  const std::string entry = (size == 0 ? pack(file) : "") + pack(range.begin, range.end);
  const auto log = disk_.open_file(log_name(file), Disk::Open::or_create);
  if (log && (*log)->write(size, entry)) size += entry.size();
}

void LostWrites::forget(const Handle& file) {
  missing_.erase(file);
  if (log_sizes_.erase(file) > 0) std::ignore = disk_.remove(log_name(file));
}

}  // namespace tailorfs
