#include "proxy-server/export/content_history.h"

#include "common/base/hash.h"

namespace tailorfs {
namespace {

constexpr std::string_view kUnrecordedKey = "H";
constexpr size_t kMostListed = 8;

std::string history_key(const Handle& file) { return pack('k', file); }

uint64_t traits_of(const Attributes& file) { return hash64(pack(file.mode, file.uid, file.gid, file.links)); }

template <class T>
bool is_listed(const std::vector<T>& list, const T& value) {
  return std::ranges::find(list, value) != list.end();
}

template <class T>
void add_to_list(std::vector<T>& list, const T& value) {
  if (is_listed(list, value)) return;
  if (list.size() == kMostListed) list.erase(list.begin() + 1);
  list.push_back(value);
}

}  // namespace

ContentHistory::ContentHistory(KeyValueStore& store, uint64_t epoch, WallTime start)
    : store_(store),
      epoch_(epoch),
      start_(epoch > 1 ? start : WallTime()),
      unrecorded_until_(store.load<WallTime>(kUnrecordedKey).value_or(start_)) {
  store.put(std::string(kUnrecordedKey), pack(unrecorded_until_));
}

ContentHistory::Record ContentHistory::current(const Handle& file, const State& now) {
  if (std::optional<Record> last = store_.load<Record>(history_key(file))) return follow(std::move(*last), now);
  Record first;
  first.content.since = now.origin_ctime < unrecorded_until_ ? WallTime() : now.origin_ctime;
  first.content.is_inherited = now.origin_ctime < start_;
  note_look(first, now);
  return first;
}

// What a record becomes when the file is found in this state.
ContentHistory::Record ContentHistory::follow(Record record, const State& now) const {
  const bool has_restarted = record.epoch != epoch_;
  const bool is_written = now.shown.size != record.shown.size ||
                          (now.shown.mtime != record.shown.mtime && record.expected != Versions::Change::mtime);
  // A crash of the origin can bring back a ctime that the content has had. A writer cannot, whatever the clock does.
  const bool is_explained =
      record.expected || traits_of(now.shown) != record.traits || is_listed(record.content.ctimes, now.origin_ctime);
  const bool is_new = is_written || !is_explained;

  if (is_new || now.origin_ctime != record.origin_ctime) record.before_move.reset();
  if (is_new && !is_written) record.before_move = record.shown;
  // Later than any ctime that we have shown, also if the origin's clock is behind a client's.
  if (is_new) record.content = {.since = std::max(now.origin_ctime, record.latest_shown + 1ns)};
  // A crash may have taken the record of a client's last writes, which need not even have moved the times.
  if (has_restarted && (is_new || record.content.writer != ClientId::none)) {
    record.content.is_inherited = true;
    if (record.is_flushing) record.content.since = WallTime();  // A flush ends with any ctime that its client chose.
  }
  if (has_restarted) record.is_flushing = false;
  record.expected.reset();
  note_look(record, now);
  return record;
}

void ContentHistory::note_look(Record& record, const State& now) const {
  record.epoch = epoch_;
  record.shown = Wcc::Before::of(now.shown);
  record.origin_ctime = now.origin_ctime;
  record.traits = traits_of(now.shown);
  record.latest_shown = std::max(record.latest_shown, now.shown.ctime);
  add_to_list(record.content.versions, now.shown.version);
  add_to_list(record.content.ctimes, now.origin_ctime);
}

void ContentHistory::save(const Handle& file, const State& now, const Record& record) {
  if (now.shown.type != FileType::regular) return;
  const std::string key = history_key(file);
  if (std::string packed = pack(record); store_.get(key) != packed) store_.put(key, std::move(packed));
}

bool ContentHistory::has_content_of(const Handle& file, const State& now, const Wcc::Before& base) {
  const Content content = current(file, now).content;
  if (is_listed(content.versions, base.version)) return true;
  if (base.ctime < content.since) return false;
  // That it is later proves little, since a client that delays a chmod or rename puts its own time into its bases.
  const auto is_shown_as_base = [&](WallTime ctime) {
    return base.ctime >= ctime && base.ctime <= ctime + Versions::kUniqueSpread;
  };
  return content.is_inherited || std::ranges::any_of(content.ctimes, is_shown_as_base);
}

ClientId ContentHistory::last_writer(const Handle& file, const State& now) { return current(file, now).content.writer; }

void ContentHistory::seen(const Handle& file, const State& now) {
  // A unique ctime is given to one look only, so nothing else would tell later that it stood for this content.
  if (now.shown.ctime != now.origin_ctime || store_.get(history_key(file))) save(file, now, current(file, now));
}

void ContentHistory::expect_change(const Handle& file, const State& now, Versions::Change change) {
  Record record = current(file, now);
  record.expected = change;
  save(file, now, record);
}

void ContentHistory::set_flushing(const Handle& file, const State& now, bool is_flushing) {
  Record record = current(file, now);
  record.is_flushing = is_flushing;
  save(file, now, record);
}

void ContentHistory::note_rename(const Handle& file, const State& now, const Wcc::Before& base) {
  Record record = current(file, now);
  if (!record.before_move || pack(*record.before_move) != pack(base)) return;
  add_to_list(record.content.versions, base.version);
  save(file, now, record);
}

void ContentHistory::written(const Handle& file, const State& now, const Attributes* before, ClientId writer) {
  Record record{.latest_shown = store_.load<Record>(history_key(file)).value_or(Record()).latest_shown};
  if (before != nullptr) record.latest_shown = std::max(record.latest_shown, before->ctime);
  record.content = {.since = std::max(now.shown.ctime, record.latest_shown + 1ns), .writer = writer};
  note_look(record, now);
  save(file, now, record);
}

void ContentHistory::forget(const Handle& file) { store_.erase(history_key(file)); }

}  // namespace tailorfs
