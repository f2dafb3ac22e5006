#include "proxy-client/fetch/listing_walk.h"

#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

constexpr size_t kCallsAtOnce = 2;
constexpr size_t kDirectoriesPerCall = 512;
constexpr int64_t kEntriesWorthACall = 2000;
constexpr int64_t kBytesPerEntry = 200;
constexpr size_t kStepsPerTurn = 32;

size_t key_of(const Handle& file) { return std::hash<Handle>()(file); }

}  // namespace

ListingWalk::ListingWalk(WalkContext context, const Caller& caller, Allowance& allowance, Check check)
    : context_(std::move(context)), caller_{caller.credential}, allowance_(allowance), check_(check) {
  scope_.spawn(run());
}

void ListingWalk::add(const Handle& directory) {
  if (expanded_.contains(key_of(directory))) return;
  stack_.push_back(directory);
  idle_ = false;
  allowance_.grown.notify_all();
}

bool ListingWalk::needs_listing(const Handle& directory) {
  if (listed_.contains(key_of(directory))) return false;
  // The first page of an old listing makes it look usable, though the files of the other pages are not.
  if (resume_at_.contains(directory)) return true;
  const Node* node = context_.usable(directory);
  if (node == nullptr || node->listed_to != Node::kWhole || !node->access_of(caller_.credential)) return true;
  NameCursor cursor(directory);
  while (const std::optional<Handle> file = cursor.next(context_.metadata)) {
    node = context_.usable(*file);
    if (node == nullptr || !node->access_of(caller_.credential)) return true;
    if (check_ == Check::one_file) break;
  }
  return false;
}

void ListingWalk::expand(const Handle& directory) {
  if (!expanded_.insert(key_of(directory)).second) return;
  ++progress_.directories;
  const Node* own = context_.metadata.find(directory);
  if (own == nullptr || own->listed_to != Node::kWhole) ++incomplete_;
  if (own != nullptr) {
    // A folder that may not be listed either has been counted by `ask`.
    const uint32_t granted = own->access_of(caller_.credential).value_or(may::lookup);
    if ((granted & (may::read | may::lookup)) == may::read) ++progress_.refused;
    // What is cached of it is another user's.
    if ((granted & may::lookup) == 0 || refused_.contains(key_of(directory))) return;
  }
  const auto below = static_cast<ssize_t>(stack_.size());
  NameCursor cursor(directory);
  while (const std::optional<Handle> file = cursor.next(context_.metadata)) {
    const Node* node = context_.metadata.find(*file);
    if (node == nullptr) {  // Evicted, or being written elsewhere. It is never done.
      ++progress_.files_found;
      continue;
    }
    if (node->attributes.type == FileType::directory) stack_.push_back(*file);
    if (node->attributes.type != FileType::regular) continue;
    ++progress_.files_found;
    progress_.bytes_found += node->attributes.size;
  }
  std::reverse(stack_.begin() + below, stack_.end());
}

std::vector<Handle> ListingWalk::take_batch() {
  // Take about half of a long stack, and leave the rest for the other call that may run beside this one.
  const size_t most = std::clamp<size_t>(stack_.size() / 2, kDirectoriesPerCall / 2, kDirectoriesPerCall);
  std::vector<Handle> batch;
  for (size_t steps = 0; !stack_.empty() && batch.size() < most && steps < kDirectoriesPerCall; ++steps) {
    const Handle top = stack_.back();
    stack_.pop_back();
    if (!needs_listing(top)) {
      expand(top);
    } else if (coming_.try_emplace(top, std::make_shared<bool>()).second) {
      batch.push_back(top);
    } else {
      wanted_.insert(top);
    }
  }
  return batch;
}

Task<void> ListingWalk::run() {
  for (size_t steps = 1;; ++steps) {
    if (steps % kStepsPerTurn == 0) co_await context_.runtime.sleep(0s);
    if (stack_.empty()) {
      idle_ = calls_ == 0;
      changed_.notify_all();
      co_await allowance_.grown.wait();
    } else if (const Handle top = stack_.back(); !needs_listing(top)) {
      stack_.pop_back();
      expand(top);
    } else if (calls_ >= kCallsAtOnce || allowance_.left() <= (calls_ > 0 ? kEntriesWorthACall : 0)) {
      co_await allowance_.grown.wait();
    } else {
      Window::Slot slot = co_await context_.window.acquire(kBlockSize);
      std::vector<Handle> batch = take_batch();
      if (!batch.empty()) scope_.spawn(ask(std::move(batch), Priority::background, true, std::move(slot)));
    }
  }
}

Task<void> ListingWalk::ask(std::vector<Handle> directories, Priority priority, bool descends, Window::Slot slot) {
  const int64_t room = std::min<int64_t>(std::max<int64_t>(allowance_.left(), 0), kMaxTransfer) * kBytesPerEntry;
  // A program waits until the whole of an urgent reply has arrived, so keep that smaller.
  const uint64_t share = context_.window.capacity() / (priority == Priority::foreground ? 2 : 1);
  const auto size = std::min<uint64_t>(descends ? room : kMaxTransfer, share);
  link::TreeArgs tree{.max_bytes = static_cast<uint32_t>(std::clamp<uint64_t>(size, kBlockSize, kMaxTransfer)),
                      .descends = descends};
  for (const Handle& directory : directories) {
    const auto resume = resume_at_.find(directory);
    tree.directories.push_back({.directory = directory, .cookie = resume == resume_at_.end() ? 0 : resume->second});
  }
  const int64_t expected = tree.max_bytes / kBytesPerEntry;
  ++calls_;
  allowance_.reserve(expected);
  const Caller caller{.credential = caller_.credential, .priority = priority};
  const link::TreeReply reply = co_await context_.remote.ask(caller, tree);
  allowance_.reserve(-expected);
  --calls_;

  // If no page came back, count the directories as listed, since asking again would bring none either.
  for (size_t i = 0; reply.pages.empty() && i < directories.size(); ++i) listed_.insert(key_of(directories[i]));
  uint64_t entries = 0;
  for (const auto& [args, page] : reply.pages) {
    entries += page.entries.size();
    allowance_.spend(args.directory, std::ssize(page.entries));
    if (page.ok() && !page.eof && !page.entries.empty()) {
      resume_at_[args.directory] = page.entries.back().cookie;
      continue;
    }
    resume_at_.erase(args.directory);
    const bool is_news = listed_.insert(key_of(args.directory)).second;
    if (is_news && page.status == Status::access) ++progress_.refused;
    if (page.status == Status::access) refused_.insert(key_of(args.directory));
  }
  entries_fetched_ += entries;
  if (entries * kBytesPerEntry >= kBlockSize) context_.window.complete(std::move(slot), entries * kBytesPerEntry);
  for (auto directory = directories.rbegin(); directory != directories.rend(); ++directory) {
    *coming_.extract(*directory).mapped() = true;
    if (wanted_.erase(*directory) > 0 || descends) stack_.push_back(*directory);
  }
  changed_.notify_all();
  allowance_.grown.notify_all();
}

Task<void> ListingWalk::fetch_page(Handle directory, bool descends) {
  const bool had_pages = resume_at_.contains(directory);
  const bool was_coming = coming_.contains(directory);
  if (was_coming) co_await wait_for(directory);
  const bool got_page = was_coming && (had_pages || resume_at_.contains(directory));
  if (listed_.contains(key_of(directory)) || got_page) co_return;
  if (coming_.try_emplace(directory, std::make_shared<bool>()).second) {
    const std::vector<Handle> one{directory};
    scope_.spawn(ask(one, Priority::foreground, descends, context_.window.overtake()));
  }
  co_await wait_for(directory);
}

Task<void> ListingWalk::wait_for(Handle directory) {
  if (!coming_.contains(directory)) co_return;
  const std::shared_ptr<bool> answered = coming_.at(directory);
  while (!*answered) co_await changed_.wait();
}

Task<void> ListingWalk::ensure(Handle directory) {
  while (needs_listing(directory)) co_await fetch_page(directory, false);
}

void ListingWalk::forget(const Handle& directory) { listed_.erase(key_of(directory)); }

Task<void> ListingWalk::finish() {
  while (!idle_) co_await changed_.wait();
}

}  // namespace tailorfs
