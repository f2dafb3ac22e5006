#include "proxy-server/origin/file_finder.h"

#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

constexpr size_t kStep = 256;  // Files for one trip to a worker.
constexpr size_t kRememberedFailures = 4096;
constexpr uint64_t kMaxMoves = 1024;
// The first may have begun before the file moved, and the second may be disturbed.
constexpr uint64_t kMaxSearches = 3;

}  // namespace

FileFinder::FileFinder(Runtime& runtime, LocalTree& tree, std::unique_ptr<KeyValueStore> store)
    : runtime_(runtime),
      tree_(tree),
      places_(std::move(store), tree.root().inode),
      root_(tree.root_may_be_reborn() ? places_.recognize_root(tree.root()) : tree.root()),
      moves_(kMaxMoves),
      not_found_(kRememberedFailures) {}

Result<LocalFile> FileFinder::open(const FileKey& file, const Lead& lead) const {
  if (!lead.path) return Error{ENOENT, {}};
  Result<LocalFile> found = tree_.find(*lead.path);
  if (!found) {
    const int code = found.error().code;
    return Error{code == ENOTDIR || code == ELOOP || code == EXDEV || code == ESTALE ? ENOENT : code, {}};
  }
  if (found->key.inode != file.inode) return Error{ENOENT, {}};
  if (found->key == file) return found;
  if (!found->copy_ups || !found->copy_ups->may_renew(file.generation) || !lead.is_latest) return Error{ESTALE, {}};
  found->key = file;
  return found;
}

Task<void> FileFinder::note(std::span<const Sighting> sightings) {
  for (const Sighting& sighting : sightings) {
    switch (sighting.kind) {
      case Sighting::Kind::moved_here: disturbed_ = disturbed_ || sighting.is_directory; [[fallthrough]];
      case Sighting::Kind::present: places_.add(sighting); break;
      case Sighting::Kind::unlinked: places_.remove_place(sighting.file.inode, sighting.place); break;
      case Sighting::Kind::deleted: places_.bury(sighting.file); break;
    }
  }
  if (upkeep_.empty() && places_.overgrown()) upkeep_.spawn(tidy());
  co_await places_.keep_pace();
}

bool FileFinder::known_gone(const FileKey& file) {
  if (places_.contains(file)) return false;
  if (places_.is_buried(file) || not_found_.find(file.handle()) != nullptr) return true;
  return complete_ && !places_.contains(file.inode);
}

Task<Status> FileFinder::recover(FileKey file) {
  const uint64_t before = searches_;
  while (!known_gone(file)) {
    const uint64_t tried_after = searches_;
    const int outcome = co_await try_places(file);
    if (outcome != ENOENT) co_return status_of_open(outcome);
    if (searches_ != tried_after || known_gone(file)) continue;
    if (searches_ > before && last_search_ != Status::ok) co_return last_search_;
    if (searches_ >= before + kMaxSearches) break;
    if (upkeep_.empty()) upkeep_.spawn(search());
    co_await upkeep_.join();
  }
  // `complete_` lapses whenever a hint is pruned, and this file must not start another search then.
  if (searches_ > before) not_found_.put(file.handle(), true);
  co_return Status::stale;
}

// Gives zero or the errno value of `open`.
Task<int> FileFinder::try_places(FileKey file) {
  const Semaphore::Permit paused = co_await pause_moves();
  while (true) {
    const Lead lead = lead_to(file);
    const auto probe = [&] { return open(file, lead).error().code; };
    const int outcome = co_await runtime_.offload(probe);
    if (outcome != ENOENT || !places_.try_next_place(file.inode)) co_return outcome;
  }
}

Task<void> FileFinder::search() {
  log::debug("searching the exported directory for files that were moved or deleted directly");
  co_await prune();
  disturbed_ = false;
  last_search_ = co_await walk();
  complete_ = last_search_ == Status::ok && !disturbed_;
  co_await places_.mark_pruned();
  ++searches_;
}

// Files that are deleted directly, and never asked for again, would otherwise stay in the table.
Task<void> FileFinder::tidy() {
  co_await prune();
  co_await places_.mark_pruned();
}

Task<void> FileFinder::prune() {
  for (std::optional<LocalInode> last;;) {
    const Semaphore::Permit paused = co_await pause_moves();
    const std::vector<FileKey> files = places_.files_after(last, kStep);
    if (files.empty()) co_return;
    last = files.back().inode;
    std::vector<Lead> leads;
    leads.reserve(files.size());
    for (const FileKey& file : files) leads.push_back(lead_to(file));

    const auto find_lost = [&] {
      std::vector<size_t> lost;
      for (size_t i = 0; i < files.size(); ++i) {
        if (open(files[i], leads[i]).error().code == ENOENT) lost.push_back(i);
      }
      return lost;
    };
    const std::vector<size_t> lost = co_await runtime_.offload(find_lost);
    for (const size_t i : lost) {
      const Lead now = lead_to(files[i]);
      if (leads[i].path && now.path && now.path != leads[i].path) continue;  // Seen elsewhere meanwhile.
      complete_ = false;
      places_.erase(files[i]);
    }
    co_await places_.keep_pace();
  }
}

// Depth first and a page at a time, so that memory depends on the depth of the tree alone.
Task<Status> FileFinder::walk() {
  std::vector<Unlisted> stack{{root_}};
  while (!stack.empty()) {
    const Unlisted rest = stack.back();
    stack.pop_back();
    const Semaphore::Permit paused = co_await pause_moves();
    const Lead lead = lead_to(rest.directory);
    const auto read = [&] { return read_page(rest, lead); };
    Result<Page> page = co_await runtime_.offload(read);
    if (!page) {
      const int code = page.error().code;
      if (status_of_open(code) == Status::jukebox) co_return Status::jukebox;
      if (code == ENOENT) {
        disturbed_ = disturbed_ || places_.contains(rest.directory.inode);
      } else if (code != EACCES && code != EPERM && code != ESTALE) {
        log::warning("{}", system_error("cannot search " + lead.path.value_or(".") + " in the export", code).message);
        co_return Status::io;
      }
      continue;
    }
    if (page->next_cookie) stack.push_back({rest.directory, *page->next_cookie});
    recognize(page->entries);
    for (const Sighting& entry : page->entries) {
      if (places_.add(entry) && entry.is_directory) stack.push_back({entry.file});
    }
    co_await places_.keep_pace();
  }
  co_return Status::ok;
}

Result<FileFinder::Page> FileFinder::read_page(const Unlisted& rest, const Lead& lead) const {
  const Result<LocalFile> directory = open(rest.directory, lead);
  if (!directory) return directory.error();
  Page page;
  std::optional<Error> trouble;
  const Result<bool> ended = LocalTree::list(*directory, rest.cookie, [&](const dirent& entry) {
    page.next_cookie = entry.d_off;
    if (is_dot_or_dot_dot(entry.d_name)) return true;
    const Result<LocalFile> file = tree_.child(*directory, entry.d_name);
    if (file) page.entries.push_back(Sighting::of(Sighting::Kind::present, *file, *directory, entry.d_name));
    if (!file && !is_out_of_reach(file.error())) trouble = file.error();
    return !trouble && page.entries.size() < kStep;
  });
  if (!ended) return ended.error();
  if (trouble) return *trouble;
  if (*ended) page.next_cookie.reset();
  return page;
}

}  // namespace tailorfs
