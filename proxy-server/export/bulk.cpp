#include "proxy-server/export/bulk.h"

#include <deque>

#include "common/async/contained.h"
#include "common/async/scope.h"

namespace tailorfs {
namespace {

constexpr size_t kParallelReads = 16;
constexpr size_t kParallelListings = 8;
constexpr int64_t kLeastPage = 8 * KiB;
constexpr int64_t kPageOverhead = 256;
constexpr int64_t kEntryOverhead = 148;  // On the link, beside its name and handle.

class TreeWalk {
 public:
  TreeWalk(const link::TreeArgs& args, Perform<ReaddirArgs> list)
      : list_(std::move(list)),
        descends_(args.descends),
        queue_(args.directories.begin(), args.directories.end()),
        left_(std::max<int64_t>(args.max_bytes, kLeastPage)) {}

  // A page's size is known only afterwards, so each takes a share of what is left, and gives back the rest.
  Task<link::TreeReply> run() {
    Scope listings;
    while (true) {
      while (!queue_.empty() && running_ < kParallelListings && left_ >= kLeastPage) {
        const auto sharers = static_cast<int64_t>(std::min(queue_.size(), kParallelListings - running_));
        ReaddirArgs page = queue_.front();
        queue_.pop_front();
        page.max_bytes = std::max(left_ / sharers, kLeastPage);
        listings.spawn(list(page));
      }
      if (running_ == 0) co_return std::move(reply_);
      co_await page_done_.wait();
    }
  }

 private:
  Task<void> list(ReaddirArgs args) {
    ++running_;
    left_ -= args.max_bytes;
    Task<ReaddirReply> listing = contained(list_(args), failure<ReaddirReply>(Status::server_fault));
    ReaddirReply page = co_await listing;
    left_ += args.max_bytes - kPageOverhead;
    for (const DirectoryEntry& entry : page.entries) {
      left_ -= kEntryOverhead + std::ssize(entry.name) + std::ssize(entry.file.value_or(Handle()).view());
      if (descends_ && entry.file && entry.attributes && entry.attributes->type == FileType::directory) {
        queue_.push_back({.directory = *entry.file, .plus = true});
      }
    }
    if (page.ok() && !page.eof)
      queue_.push_front({.directory = args.directory, .cookie = page.entries.back().cookie, .plus = true});
    reply_.pages.push_back({args, std::move(page)});
    --running_;
    page_done_.notify_all();
  }

  Perform<ReaddirArgs> list_;
  bool descends_;
  std::deque<ReaddirArgs> queue_;
  int64_t left_;
  size_t running_ = 0;
  link::TreeReply reply_;
  Condition page_done_;
};

Task<void> read_some(const link::FetchArgs* args, const Perform<ReadArgs>* read, link::FetchReply* reply,
                     size_t* next) {
  while (*next < args->reads.size()) {
    const size_t index = (*next)++;
    ReadReply data = co_await (*read)(args->reads[index]);
    reply->reads[index] = std::move(data);
  }
}

}  // namespace

Task<link::TreeReply> walk_tree(link::TreeArgs args, Perform<ReaddirArgs> list) {
  TreeWalk walk(args, std::move(list));
  co_return co_await walk.run();
}

Task<link::FetchReply> read_many(link::FetchArgs args, Perform<ReadArgs> read) {
  link::FetchReply reply;
  reply.reads.resize(args.reads.size());
  size_t next = 0;
  Subtasks readers;
  for (size_t i = 0; i < kParallelReads; ++i) readers.spawn(read_some(&args, &read, &reply, &next));
  co_await readers.join();
  co_return reply;
}

}  // namespace tailorfs
