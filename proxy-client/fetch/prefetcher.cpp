#include "proxy-client/fetch/prefetcher.h"

namespace tailorfs {
namespace {

constexpr int64_t kEntriesAtStake = 4000;
constexpr int64_t kBytesAtStake = 2 * MiB;
// Held back from a scan, since a tiny cache would evict prefetched files before they are read.
constexpr int64_t kSpareBytes = 128 * KiB;
constexpr uint64_t kLargestFile = 32 * MiB;
constexpr uint64_t kDirectoryBytesPerMiss = 32 * KiB;  // A large directory needs more misses to be worth listing.
constexpr uint32_t kEnoughEvidence = 4;
constexpr uint32_t kMissesBetweenWalks = 4;
constexpr uint64_t kTellingUses = 8;
constexpr Duration kIdle = 3s;
constexpr uint64_t kLeastInvalidations = 16;
constexpr uint64_t kEntriesForInvalidation = 16;  // To list so many again costs less than one miss.

// A version control tool that reads its own data may want nothing but the metadata of the files around it.
bool is_in_repository_folder(const std::string& path) {
  constexpr std::array kFolderNames{"/.git/", "/.hg/", "/.svn/"};
  return std::ranges::any_of(kFolderNames,
                             [&](const char* name) { return ("/" + path).find(name) != std::string::npos; });
}

}  // namespace

struct Prefetcher::Scan {
  Scan(const WalkContext& context, const Caller& caller, Allowance& entries, Allowance& bytes, uint64_t largest_file)
      : credential(caller.credential),
        invalidations_before(context.metadata.invalidations()),
        listings(context, caller, entries, ListingWalk::Check::one_file),
        contents(context, caller, listings, bytes, largest_file) {}

  // A scan visits each folder once. But others may have changed so much since that it had better begin anew.
  bool is_outdated(uint64_t invalidations) const {
    return invalidations - invalidations_before >=
           std::max(kLeastInvalidations, listings.entries_fetched() / kEntriesForInvalidation);
  }

  Credential credential;
  uint64_t invalidations_before;
  uint64_t uses = 0;  // Of prefetched files.
  Evidence of_listing;
  Evidence of_reading;
  ListingWalk listings;
  ContentWalk contents;
};

Prefetcher::Prefetcher(WalkContext context, Prefetch mode)
    : context_(std::move(context)),
      mode_(mode),
      entries_(mode == Prefetch::tree ? Allowance::kUnlimited : kEntriesAtStake),
      bytes_(mode == Prefetch::tree ? Allowance::kUnlimited : kBytesAtStake),
      last_start_(context_.runtime.now() - 1h) {
  scope_.spawn(end_idle_scans());
}

// One user's scan at a time: another's misses are served as they come.
Prefetcher::Scan* Prefetcher::scan_for(const Caller& caller) {
  if (mode_ == Prefetch::none) return nullptr;
  const Instant now = context_.runtime.now();
  if (scan_ != nullptr && scan_->credential != caller.credential) {
    if (scan_->of_listing.weight >= kEnoughEvidence || scan_->of_reading.weight > 0 || scan_.use_count() > 1)
      return nullptr;
    stop();
  }
  if (scan_ != nullptr && scan_.use_count() == 1 && scan_->is_outdated(context_.metadata.invalidations())) stop();
  if (scan_ == nullptr) {
    const Duration pause = now - std::exchange(last_start_, now);
    entries_.start_scan(pause, static_cast<int64_t>(context_.metadata.room_for_files() / 2));
    bytes_.start_scan(pause, static_cast<int64_t>(context_.blocks.capacity() / 2) - kSpareBytes);
    scan_ = std::make_shared<Scan>(context_, caller, entries_, bytes_,
                                   mode_ == Prefetch::tree ? ContentWalk::kEveryFile - 1 : kLargestFile);
    scan_began_.notify_all();
  }
  last_sign_ = now;
  return scan_.get();
}

void Prefetcher::stop() {
  scan_.reset();
  folders_ = Lru<Handle, Folder>(kFolders);
}

Task<void> Prefetcher::end_idle_scans() {
  Runtime& runtime = context_.runtime;
  while (true) {
    while (scan_ == nullptr) co_await scan_began_.wait();
    co_await runtime.sleep(kIdle / 2);
    const bool is_eager =
        mode_ == Prefetch::tree && scan_ != nullptr && !scan_->contents.is_idle() && bytes_.left() > 0;
    if (runtime.now() - last_sign_ < kIdle || is_eager || scan_.use_count() > 1) continue;
    stop();
  }
}

Prefetcher::Folder& Prefetcher::folder(const Handle& directory) {
  Folder* known = folders_.find(directory);
  return known != nullptr ? *known : folders_.put(directory, {});
}

std::vector<Handle> Prefetcher::add_sign(Evidence& evidence, const Handle& directory, uint32_t weight) {
  std::vector<Handle> path = context_.metadata.lineage(directory);
  if (!evidence.scope.empty())
    evidence.scope.erase(std::ranges::mismatch(evidence.scope, path).in1, evidence.scope.end());
  if (evidence.scope.empty()) evidence.scope = path;
  evidence.weight += weight;
  if (evidence.weight < kEnoughEvidence) return {};
  path.erase(path.begin(), path.begin() + std::ssize(evidence.scope) - 1);
  return path;
}

void Prefetcher::note_listing_sign(Scan& scan, const Handle& directory) {
  entries_.note_miss(kEntriesAtStake / 64);
  for (const Handle& tree : add_sign(scan.of_listing, directory, 1)) scan.listings.add(tree);
  if (mode_ != Prefetch::tree) return;
  scan.listings.add(directory);
  scan.contents.add(directory, ContentWalk::Depth::tree);
}

bool Prefetcher::lists_trees(const Scan& scan) const {
  return scan.of_listing.weight >= kEnoughEvidence && entries_.left() > 0;
}

bool Prefetcher::note_name_miss(const Caller& caller, const Handle& directory) {
  Scan* scan = scan_for(caller);
  const Node* node = scan == nullptr ? nullptr : context_.metadata.find(directory);
  if (node == nullptr || (node->access_of(caller.credential).value_or(may::read) & may::read) == 0) return false;
  const uint64_t size = node->size_of_listing();
  if (scan->listings.is_coming(directory)) return true;

  Folder& signs = folder(directory);
  // Each further listing of a folder needs four times as many misses. If other clients keep changing its files, listing
  // it again would not end the misses.
  const uint64_t enough = std::max<uint64_t>(2, size / kDirectoryBytesPerMiss)
                          << std::min(2 * signs.listings_fetched, 20U);
  const bool in_scan = signs.listings_fetched == 0 && size <= kDirectoryBytesPerMiss && lists_trees(*scan);
  if (++signs.name_misses < enough && !in_scan && (mode_ != Prefetch::tree || signs.listings_fetched > 0)) return false;
  signs.name_misses = 0;
  if (signs.listings_fetched++ > 0) scan->listings.forget(directory);
  note_listing_sign(*scan, directory);
  return true;
}

bool Prefetcher::note_listing_miss(const Caller& caller, const Handle& directory, bool from_start) {
  Scan* scan = scan_for(caller);
  if (scan == nullptr) return false;
  const bool is_news = from_start && folder(directory).listings_fetched++ == 0;
  if (is_news) note_listing_sign(*scan, directory);
  return scan->listings.is_coming(directory) || (is_news && lists_trees(*scan));
}

Task<void> Prefetcher::list(Handle directory) {
  const std::shared_ptr<Scan> scan = scan_;
  if (scan == nullptr) co_return;
  // During a scan of trees, the same call also lists the folders below. Otherwise a program that is ahead of the
  // background walk would miss again at each level.
  co_await scan->listings.fetch_page(directory, lists_trees(*scan));
  last_sign_ = context_.runtime.now();
}

void Prefetcher::note_use(const Handle& directory, bool is_listing) {
  if (mode_ == Prefetch::none) return;
  if (entries_.note_use(directory)) last_sign_ = context_.runtime.now();
  if (is_listing) folder(directory).was_listed = true;
}

// Misses that go on after a walk are of files that another client has made or was writing then, if the folder has
// changed.
void Prefetcher::want_files_of(Scan& scan, const Handle& directory) {
  const Node* node = context_.metadata.find(directory);
  const Version version = node == nullptr ? Version::none : node->attributes.version;
  Folder& signs = folder(directory);
  if (signs.read_misses % kMissesBetweenWalks == 2 && std::exchange(signs.walked, version) != version)
    scan.contents.forget(directory);
  scan.contents.add(directory, ContentWalk::Depth::folder);
}

void Prefetcher::note_read(const Caller& caller, const Handle& file, uint64_t size, bool missed) {
  const bool was_prefetched = bytes_.note_use(file);
  if (was_prefetched) {
    last_sign_ = context_.runtime.now();
    // A program that uses prefetched files has no misses to show its scan, so those uses count as evidence too.
    if (scan_ != nullptr && ++scan_->uses == kTellingUses) ++scan_->of_reading.weight;
  }
  if (!missed || was_prefetched || size > kLargestFile) return;
  const Node* node = context_.metadata.find(file);
  // Tools read their own dot files wherever they go, and that says nothing about the files beside them.
  const Handle directory = node == nullptr || node->name.starts_with('.') ? Handle() : node->parent;
  Scan* scan = directory.empty() ? nullptr : scan_for(caller);
  if (scan == nullptr) return;

  Folder& signs = folder(directory);
  if (std::exchange(signs.last_file, std::hash<Handle>()(file)) == std::hash<Handle>()(file)) return;
  const uint32_t misses = ++signs.read_misses;
  const bool was_listed = signs.was_listed;
  if (misses > 1 || was_listed) bytes_.note_miss(static_cast<int64_t>(std::min(size, kBlockSize) + 16 * KiB));
  // A folder adds 2 to the evidence in all. If a program has listed it, its first two missed files add 1 each.
  // Otherwise the second adds both.
  const uint32_t weight = misses == 1 ? (was_listed ? 1 : 0) : misses == 2 ? (was_listed ? 1 : 2) : 0;
  if (misses >= 2) want_files_of(*scan, directory);
  if ((misses == 1 && !was_listed) || is_in_repository_folder(context_.metadata.path_of(file))) return;
  for (const Handle& tree : add_sign(scan->of_reading, directory, weight)) {
    scan->listings.add(tree);
    scan->contents.add(tree, ContentWalk::Depth::tree);
  }
}

}  // namespace tailorfs
