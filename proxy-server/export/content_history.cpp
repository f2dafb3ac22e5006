#include "proxy-server/export/content_history.h"

#include "common/base/hash.h"

namespace tailorfs {
namespace {

constexpr std::string_view kUnrecordedKey = "H";

std::string history_key(const Handle& file) { return pack('k', file); }

}  // namespace

ContentHistory::ContentHistory(KeyValueStore& store, WallTime unrecorded_until)
    : store_(store), unrecorded_until_(store.load<WallTime>(kUnrecordedKey).value_or(unrecorded_until)) {
  store.put(std::string(kUnrecordedKey), pack(unrecorded_until_));
}

std::optional<ContentHistory::Record> ContentHistory::load(const Handle& file) {
  return store_.load<Record>(history_key(file));
}

void ContentHistory::save(const Handle& file, const State& now, const Record& record) {
  if (now.shown.type == FileType::regular) store_.put(history_key(file), pack(record));
}

// What `last` becomes when the file is found in this state.
ContentHistory::Record ContentHistory::follow(const std::optional<Record>& last, const State& now) {
  const Attributes& file = now.shown;
  Record next{file.size, file.mtime, now.origin_ctime, hash64(pack(file.mode, file.uid, file.gid, file.links)),
              now.origin_ctime};
  next.version = file.version;
  next.latest_shown = last ? std::max(last->latest_shown, file.ctime) : file.ctime;
  if (!last) return next;
  // Later than any base that a client has, also if the origin's clock is behind that client's.
  const WallTime moment =
      std::max(now.origin_ctime, std::max(last->latest_shown, last->unexplained.value_or(last->since)) + 1ns);
  if (next.size != last->size || (next.mtime != last->mtime && !last->expects_change)) {
    next.since = moment;
    return next;
  }
  std::tie(next.since, next.writer, next.unexplained) = std::tie(last->since, last->writer, last->unexplained);
  next.version = last->version;
  if (next.origin_ctime == last->origin_ctime) return next;
  // Only the last move of the ctime can still turn out to be a rename.
  if (last->unexplained)
    std::tie(next.since, next.writer, next.version) = std::tuple(*last->unexplained, ClientId::none, Version::none);
  // No writer takes a ctime back, but a crash of the origin can.
  const bool is_explained =
      last->expects_change || next.traits != last->traits || next.origin_ctime < last->origin_ctime;
  next.unexplained = is_explained ? std::nullopt : std::optional(moment);
  return next;
}

bool ContentHistory::is_unchanged(const Handle& file, const State& now, const Wcc::Before& base, ClientId client) {
  if (now.shown.version == base.version) return true;
  if (now.shown.size != base.size || now.shown.mtime != base.mtime) return false;
  const Record record = follow(load(file), now);
  if (record.unexplained > base.ctime) return false;
  // The first release went by size and mtime, and left no word of its own renames and chmods.
  if (record.writer == ClientId::none && record.since < unrecorded_until_) return true;
  return record.writer == client || record.since <= base.ctime ||
         (record.version != Version::none && record.version == base.version);
}

void ContentHistory::seen(const Handle& file, const State& now) {
  const std::optional<Record> last = load(file);
  if (!last) return;
  if (const Record next = follow(last, now); next != *last) save(file, now, next);
}

void ContentHistory::expect_change(const Handle& file, const State& now) {
  Record record = follow(load(file), now);
  record.expects_change = true;
  save(file, now, record);
}

void ContentHistory::note_rename(const Handle& file, const State& now) {
  Record record = follow(load(file), now);
  if (std::exchange(record.unexplained, std::nullopt)) save(file, now, record);
}

void ContentHistory::written(const Handle& file, const State& now, const Attributes* before, ClientId writer) {
  Record record = follow(std::nullopt, now);
  record.since = before == nullptr ? now.shown.ctime : std::max(now.shown.ctime, before->ctime + 1ns);
  record.writer = writer;
  save(file, now, record);
}

void ContentHistory::forget(const Handle& file) { store_.erase(history_key(file)); }

}  // namespace tailorfs
