#include "proxy-client/fetch/content_walk.h"

namespace tailorfs {
namespace {

constexpr size_t kStepsPerBatch = 512;
constexpr uint64_t kMostUnderWay = 32 * MiB;  // The window does not hold back what peers supply.
constexpr int64_t kCostOfFile = 2 * KiB;      // Beside its bytes.

}  // namespace

ContentWalk::ContentWalk(WalkContext context, const Caller& caller, ListingWalk& listings, Allowance& allowance,
                         uint64_t largest_file)
    : context_(std::move(context)),
      caller_{.credential = caller.credential, .priority = Priority::background},
      listings_(listings),
      allowance_(allowance),
      largest_file_(largest_file) {
  scope_.spawn(run());
}

void ContentWalk::add(const Handle& directory, Depth depth) {
  const auto [visited, is_new] = visited_.try_emplace(std::hash<Handle>()(directory), depth);
  if (!is_new && visited->second >= depth) return;
  visited->second = depth;
  stack_.push_back({NameCursor(directory), depth});
  idle_ = false;
  allowance_.grown.notify_all();
}

void ContentWalk::add_file(const Handle& file) {
  files_.push_back(file);
  idle_ = false;
  allowance_.grown.notify_all();
}

void ContentWalk::visit(const Handle& file, Depth depth) {
  const Node* node = context_.metadata.find(file);
  if (node == nullptr) return;
  const Attributes& attributes = node->attributes;
  const bool may_enter = (node->access_of(caller_.credential).value_or(may::lookup) & may::lookup) != 0;
  if (attributes.type == FileType::directory && depth == Depth::tree && may_enter) return add(file, depth);
  if (attributes.type != FileType::regular) return;
  if ((node->access_of(caller_.credential).value_or(may::read) & (may::read | may::execute)) == 0) {
    ++progress_.refused;
  } else if (attributes.size == 0) {
    ++progress_.files_done;
  } else if (!is_guess() ||
             attributes.size <= std::min(largest_file_, std::max<uint64_t>(BlockFetcher::kLargestBatch / 2,
                                                                           std::max<int64_t>(allowance_.left(), 0)))) {
    current_ = {{caller_, file, attributes.version, attributes.size}, 0};
  }
}

// Another client may have delayed writes to a file that we hold no grant for. Reading it would force a flush, which a
// mere guess is not worth.
bool ContentWalk::is_granted(const BlockFetcher::Subject& subject) const {
  const Node* node = context_.metadata.find(subject.file);
  return node != nullptr && context_.metadata.is_granted(*node) && node->attributes.version == subject.version;
}

void ContentWalk::note_done(const BlockFetcher::Wanted& wanted) {
  const uint64_t length = wanted.subject.length_of(wanted.block);
  progress_.bytes_done += length;
  if (wanted.block * kBlockSize + length == wanted.subject.size) ++progress_.files_done;
}

void ContentWalk::step(Batch& batch) {
  if (current_ && is_guess() && !is_granted(current_->subject)) {
    current_.reset();
  } else if (current_) {
    const auto& [subject, block] = *current_;
    const uint64_t length = subject.length_of(block);
    const bool is_last = block * kBlockSize + length == subject.size;
    // Two names of one file may meet in a batch.
    const auto is_same = [this](const BlockFetcher::Wanted& other) {
      return other.block == current_->block && other.subject.file == current_->subject.file;
    };
    if (context_.fetcher.count_on(subject, block) || std::ranges::any_of(batch.blocks, is_same)) {
      note_done(*current_);
    } else {
      batch.blocks.push_back(*current_);
      batch.bytes += length;
      allowance_.spend(subject.file, static_cast<int64_t>(length) + (is_last ? kCostOfFile : 0));
    }
    ++current_->block;
    if (is_last) current_.reset();
  } else if (!files_.empty()) {
    const Handle file = files_.back();
    files_.pop_back();
    visit(file, Depth::folder);
  } else if (const std::optional<Handle> file = stack_.back().names.next(context_.metadata)) {
    visit(*file, stack_.back().depth);
  } else {
    stack_.pop_back();
  }
}

Task<void> ContentWalk::run() {
  while (true) {
    if (!has_work() || allowance_.left() <= 0) {
      idle_ = !has_work();
      became_idle_.notify_all();
      co_await allowance_.grown.wait();
      continue;
    }
    if (must_list()) {
      const Handle directory = stack_.back().names.directory();
      co_await listings_.ensure(directory);
    }
    const uint64_t on_link = BlockFetcher::batch_size(context_.window);
    while (bytes_under_way_ > kMostUnderWay) co_await fetch_ended_.wait();
    Window::Slot slot = co_await context_.window.acquire(on_link);
    const uint64_t most = is_nearby_ ? BlockFetcher::kNearbyBatch : on_link;
    Batch batch;
    for (size_t steps = 0; steps < kStepsPerBatch && has_work() && batch.bytes < most && allowance_.left() > 0;
         ++steps) {
      if (must_list()) {
        if (listings_.needs_listing(stack_.back().names.directory())) break;
        stack_.back().is_listed = true;
      }
      step(batch);
    }
    if (!batch.blocks.empty()) {
      fetches_.spawn(fetch(std::move(batch), std::move(slot)));
    } else {
      slot = {};
      co_await context_.runtime.sleep(0s);
    }
  }
}

Task<void> ContentWalk::fetch(Batch batch, Window::Slot slot) {
  bytes_under_way_ += batch.bytes;
  is_nearby_ = co_await context_.fetcher.fetch_many(batch.blocks, std::move(slot));
  bytes_under_way_ -= batch.bytes;
  fetch_ended_.notify_all();
  // The file may have changed, or the origin or the disk may have failed.
  for (const BlockFetcher::Wanted& wanted : batch.blocks) {
    if (context_.fetcher.is_coming(wanted.subject, wanted.block)) note_done(wanted);
  }
}

Task<void> ContentWalk::finish() {
  while (!idle_) co_await became_idle_.wait();
  co_await fetches_.join();
}

void ContentWalk::report(WarmProgress& progress) const {
  progress.files_done = progress_.files_done;
  progress.bytes_done = progress_.bytes_done;
  progress.refused += progress_.refused;
}

}  // namespace tailorfs
