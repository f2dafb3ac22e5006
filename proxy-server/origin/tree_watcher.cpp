#include "proxy-server/origin/tree_watcher.h"

#include <sys/inotify.h>

#include <cstring>
#include <fstream>

#include "common/base/hash.h"

namespace tailorfs {
namespace {

constexpr uint32_t kMask = IN_MODIFY | IN_ATTRIB | IN_CREATE | IN_DELETE | IN_MOVE | IN_EXCL_UNLINK | IN_ONLYDIR;
constexpr size_t kMaxWatches = 65536;
constexpr size_t kMaxNames = 500'000;
constexpr size_t kMaxWaiting = 65536;
constexpr size_t kWatchStep = 256;  // Events for one trip to a worker.
constexpr Duration kReadPause = 10ms;
// Twice the tick of export/versions.cpp, within which a look gives a version that is good only once.
constexpr Duration kRipening = 40ms;

constexpr std::string_view kTooFast = "the export changes faster than inotify's events can be followed";
constexpr std::string_view kFewWatches = "fs.inotify.max_user_watches is too low to watch every directory in use";

// All programs of a user draw on one limit, or on a second in a user namespace.
size_t share_of_watches() {
  size_t share = kMaxWatches;
  for (const char* path : {"/proc/sys/fs/inotify/max_user_watches", "/proc/sys/user/max_inotify_watches"}) {
    if (size_t limit = 0; std::ifstream(path) >> limit) share = std::min(share, limit / 4);
  }
  return share;
}

}  // namespace

bool TreeWatcher::wants(const FileKey& file) const {
  if (watches_.size() >= max_watches_) return false;
  const auto watch = watches_.find(file.inode);
  return watch == watches_.end() || watch->second.directory != file;
}

Result<int> TreeWatcher::attach(const LocalFile& directory) const {
  const int descriptor = inotify_add_watch(inotify_.get(), directory.alias().c_str(), kMask);
  if (descriptor < 0) return last_error();
  return descriptor;
}

void TreeWatcher::adopt(const FileKey& directory, const Result<int>& descriptor) {
  if (!descriptor) {
    if (descriptor.error().code == ENOSPC) leave_room();
    return;
  }
  if (Watch* earlier = watch_of(directory.inode)) {
    if (earlier->descriptor == *descriptor) return;
    displace(earlier->directory);
    drop(*earlier);
  }
  Watch& watch = watches_.emplace(directory.inode, Watch{directory, *descriptor}).first->second;
  directories_.emplace(*descriptor, directory.inode);
  if (watches_.size() < max_watches_) return;
  fall_short(max_watches_ == kMaxWatches ? "too many directories are in use to watch them all" : kFewWatches);
  if (watches_.size() > max_watches_) stop(watch);  // Calls that ran side by side have each attached one.
}

// The user's last watch is taken, so this gives back the newer half of its own.
void TreeWatcher::leave_room() {
  fall_short(kFewWatches);
  if (watches_.size() >= max_watches_) return;  // Another call has brought the same news.
  max_watches_ = watches_.size() / 2;
  while (watches_.size() > max_watches_) stop(*watch_of(directories_.rbegin()->second));
}

void TreeWatcher::note(std::span<const Sighting> sightings) {
  for (const Sighting& sighting : sightings) {
    if (sighting.kind == Sighting::Kind::deleted) {
      if (const auto own = watches_.find(sighting.file.inode); own != watches_.end()) drop(own->second);
    }
    const auto watch = watches_.find(sighting.place.directory);
    if (watch == watches_.end()) continue;
    forget_name(watch->second, sighting.place.name, sighting.file);
    const bool is_there = sighting.kind == Sighting::Kind::present || sighting.kind == Sighting::Kind::moved_here;
    if (!is_there || names_ == kMaxNames) continue;
    watch->second.files.emplace(hash64(sighting.place.name), sighting.file);
    ++names_;
  }
}

Task<ChangeSource::Changes> TreeWatcher::next_changes() {
  if (!inotify_) start();
  if (ripe_.empty()) {
    while (fresh_.empty() && changes_.displaced.empty()) co_await news_.wait();
    ripe_.swap(fresh_);
    co_await loop_.sleep(kRipening);
  }
  std::vector<Event> events;
  while (!ripe_.empty() && events.size() < kWatchStep)
    events.push_back(std::move(ripe_.extract(ripe_.begin()).value()));
  std::vector<Finding> findings = co_await examine(std::move(events));

  std::vector<Event> surprises;
  for (const Finding& finding : findings) {
    if (!explains(finding)) surprises.push_back(finding.event);
  }
  if (!surprises.empty()) {
    // A call of ours may be the cause, and not have told us yet.
    const Semaphore::Permit paused = co_await finder_.pause_moves();
    findings = co_await examine(std::move(surprises));
    std::vector<Sighting> moves;
    for (const Finding& finding : findings) {
      if (!explains(finding)) settle(finding, moves);
    }
    note(moves);
    co_await finder_.note(moves);
  }
  co_return std::exchange(changes_, {});
}

void TreeWatcher::start() {
  inotify_ = UniqueFd(inotify_init1(IN_NONBLOCK | IN_CLOEXEC));
  if (!inotify_) return fall_short("inotify is not available (see fs.inotify.max_user_instances)");
  max_watches_ = share_of_watches();
  if (max_watches_ == 0) fall_short(kFewWatches);
  reading_.spawn(read_forever());
}

Task<void> TreeWatcher::read_forever() {
  FdWatch events(loop_, inotify_.get());
  std::string buffer(256 * KiB, 0);
  while (true) {
    co_await events.readable();
    const ssize_t size = read(inotify_.get(), buffer.data(), buffer.size());
    if (size <= 0) continue;
    take_events(std::string_view(buffer).substr(0, size));
    // Otherwise each of our own writes would wake the loop once more.
    if (size < std::ssize(buffer) / 2) co_await loop_.sleep(kReadPause);
  }
}

void TreeWatcher::take_events(std::string_view bytes) {
  while (!bytes.empty()) {
    inotify_event event{};
    std::memcpy(&event, bytes.data(), sizeof event);
    const std::string_view padded = bytes.substr(sizeof event, event.len);
    bytes.remove_prefix(sizeof event + event.len);
    if ((event.mask & IN_Q_OVERFLOW) != 0 || fresh_.size() >= kMaxWaiting) {
      fall_short(kTooFast);
      continue;
    }
    for (auto [place, end] = directories_.equal_range(event.wd); place != end; ++place) {
      fresh_.emplace(place->second, "");
      fresh_.emplace(place->second, padded.substr(0, padded.find('\0')));
    }
  }
  news_.notify_all();
}

Task<std::vector<TreeWatcher::Finding>> TreeWatcher::examine(std::vector<Event> events) {
  std::vector<Finding> findings;
  for (Event& event : events) {
    const Watch* watch = watch_of(event.first);
    if (watch != nullptr) findings.push_back({std::move(event), watch->directory, finder_.lead_to(watch->directory)});
  }
  const auto on_worker = [&] { examine_on_worker(findings); };
  if (!findings.empty()) co_await loop_.offload(on_worker);
  for (Finding& finding : findings) {
    if (finding.file) finder_.recognize({&*finding.file, 1});
  }
  co_return findings;
}

void TreeWatcher::examine_on_worker(std::span<Finding> findings) const {
  Result<LocalFile> directory = Error{ENOENT, {}};
  for (Finding& finding : findings) {
    if (!directory || directory->key != finding.directory) directory = finder_.open(finding.directory, finding.lead);
    const std::string& name = finding.event.second;
    if (name.empty()) {
      finding.missing = !directory && (directory.error().code == ENOENT || directory.error().code == ESTALE);
    } else if (directory) {
      const Result<LocalFile> file = tree_.child(*directory, name);
      if (file) finding.file = Sighting::of(Sighting::Kind::moved_here, *file, *directory, name);
      finding.missing = !file && file.error().code == ENOENT;
    }
  }
}

// Deals with the finding, unless it shows that a served file has lost or gained a name.
bool TreeWatcher::explains(const Finding& finding) {
  const Watch* watch = watch_of(finding.event.first);
  if (watch == nullptr || watch->directory != finding.directory) return true;
  if (finding.event.second.empty()) {
    if (!finding.missing) changes_.touched.push_back(watch->directory.handle());
    return !finding.missing;
  }
  const auto known = watch->files.find(hash64(finding.event.second));
  if (known == watch->files.end()) return !finding.file || !finder_.has_served(finding.file->file);
  if (!finding.file) return !finding.missing;
  if (finding.file->file != known->second) return false;
  changes_.touched.push_back(known->second.handle());
  return true;
}

void TreeWatcher::settle(const Finding& finding, std::vector<Sighting>& moves) {
  Watch& watch = *watch_of(finding.event.first);
  if (finding.event.second.empty()) {
    displace(watch.directory);
    return drop(watch);
  }
  forget_name(watch, finding.event.second, std::nullopt);
  if (!finding.file || !finder_.has_served(finding.file->file)) return;
  moves.push_back(*finding.file);
  changes_.touched.push_back(finding.file->file.handle());
}

TreeWatcher::Watch* TreeWatcher::watch_of(LocalInode directory) {
  const auto watch = watches_.find(directory);
  return watch == watches_.end() ? nullptr : &watch->second;
}

void TreeWatcher::forget_name(Watch& watch, const std::string& name, const std::optional<FileKey>& expected) {
  const auto known = watch.files.find(hash64(name));
  if (known == watch.files.end()) return;
  if (known->second != expected) displace(known->second);
  watch.files.erase(known);
  --names_;
}

void TreeWatcher::drop(Watch& watch) {
  for (const auto& [name, file] : watch.files) displace(file);
  stop(watch);
}

void TreeWatcher::stop(Watch& watch) {
  names_ -= watch.files.size();
  const auto [first, end] = directories_.equal_range(watch.descriptor);
  directories_.erase(
      std::find_if(first, end, [&](const auto& place) { return place.second == watch.directory.inode; }));
  if (!directories_.contains(watch.descriptor)) inotify_rm_watch(inotify_.get(), watch.descriptor);
  watches_.erase(LocalInode(watch.directory.inode));
}

void TreeWatcher::displace(const FileKey& file) {
  if (changes_.displaced.size() >= kMaxWaiting) return fall_short(kTooFast);
  changes_.displaced.push_back(file.handle());
  news_.notify_all();
}

void TreeWatcher::fall_short(std::string_view why) {
  if (warnings_.insert(why).second) log::warning("{}, so some direct changes show only within server.rescan", why);
}

}  // namespace tailorfs
