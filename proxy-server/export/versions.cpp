#include "proxy-server/export/versions.h"

#include "common/base/hash.h"

namespace tailorfs {
namespace {

constexpr Duration kFineTick = 20ms;
constexpr Duration kCoarseTick = 2s;
constexpr Duration kOriginWriteBack = 60s;  // By then an origin has written unstable data by itself.

std::string entry_key(const Handle& file) { return pack('v', file); }

Duration tick_of(const Attributes& attributes) {
  return attributes.ctime.time_since_epoch() % 1s == 0s ? kCoarseTick : kFineTick;
}

}  // namespace

uint64_t stamp_of(const Attributes& attributes) {
  return hash64(pack(attributes.size, attributes.mtime, attributes.ctime));
}

Versions::Versions(Runtime& runtime, KeyValueStore& store) : runtime_(runtime), store_(store) {
  scope_.spawn(settle_forever());
}

void Versions::present(const Handle& file, Attributes& attributes) {
  const uint64_t stamp = stamp_of(attributes);
  const auto recent = recent_.find(file);
  const auto entry = recent != recent_.end() ? recent->second.entry : store_.load<Entry>(entry_key(file));
  if (entry && entry->stamp == stamp) {
    attributes.version = entry->version;
    attributes.ctime = entry->ctime;
    return;
  }
  if (entry) forget(file);
  attributes.version = Version{stamp};
  if (std::chrono::abs(runtime_.wall_time() - attributes.ctime) < tick_of(attributes)) make_unique(attributes);
}

void Versions::present_changed(const Handle& file, Attributes& attributes, const Attributes* before, Change change,
                               std::optional<WallTime> ctime) {
  Entry entry{stamp_of(attributes), Version{runtime_.random()}, attributes.ctime + 1ns};
  const auto recent = recent_.find(file);
  const bool uncommitted = recent != recent_.end() && recent->second.uncommitted;
  if (before != nullptr) {
    if (change != Change::content) entry.version = uncommitted ? recent->second.entry.version : before->version;
    // A ctime that is shown twice hides a change from the kernel.
    entry.ctime = ctime.value_or(std::max(entry.ctime, before->ctime + 1ns));
  }
  store_.erase(entry_key(file));
  recent_.insert_or_assign(file, Recent{entry, runtime_.now() + tick_of(attributes), uncommitted});
  recent_changed_.notify_all();
  attributes.version = entry.version;
  attributes.ctime = entry.ctime;
}

void Versions::make_unique(Attributes& attributes) {
  attributes.version = Version{runtime_.random()};
  attributes.ctime += Duration(1 + unique_count_++ % kUniqueSpread.count());
}

void Versions::forget(const Handle& file) {
  recent_.erase(file);
  store_.erase(entry_key(file));
}

void Versions::set_uncommitted(const Handle& file, bool uncommitted) {
  if (const auto recent = recent_.find(file); recent != recent_.end()) recent->second.uncommitted = uncommitted;
}

std::vector<Handle> Versions::replace_uncommitted() {
  std::vector<Handle> files;
  for (auto& [file, recent] : recent_) {
    if (!recent.uncommitted) continue;
    recent.entry.version = Version{runtime_.random()};
    recent.entry.ctime += 1ns;
    files.push_back(file);
  }
  return files;
}

Task<void> Versions::settle_forever() {
  while (true) {
    while (recent_.empty()) co_await recent_changed_.wait();
    co_await runtime_.sleep(2 * kFineTick);
    std::erase_if(recent_, [this, now = runtime_.now()](const auto& recent) {
      if (recent.second.settles + (recent.second.uncommitted ? kOriginWriteBack : 0s) > now) return false;
      store_.put(entry_key(recent.first), pack(recent.second.entry));
      return true;
    });
  }
}

Task<void> Versions::settle() {
  const Instant limit = runtime_.now() + kCoarseTick + 3 * kFineTick;
  const auto will_settle = [](const auto& recent) { return !recent.second.uncommitted; };
  while (std::ranges::any_of(recent_, will_settle) && runtime_.now() < limit) co_await runtime_.sleep(kFineTick);
}

}  // namespace tailorfs
