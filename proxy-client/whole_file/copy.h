#pragma once

#include <deque>

#include "common/async/semaphore.h"
#include "proxy-client/whole_file/content.h"

namespace tailorfs {

// What a copy held at a close or a sync.
struct Edition {
  uint64_t number = 0;  // Of the copy's changes so far.
  RequestId request;    // Of its store.
  Credential writer;
  Content content;
  bool is_partial = false;  // Its writer had not finished it, or has yet to repeat writes that a crash has lost.
  uint64_t last_write = 0;  // Once it is closed: LostWrites' number of the last unstable write that it covers.
};

// One version of a file on this machine, with whatever has been written to it since.
struct Copy {
  bool is_dirty() const { return local && failure == Status::ok; }
  bool has_unclosed_changes() const { return is_dirty() && (closed.empty() || closed.back()->number != changes); }
  // It has a store that nobody waits for, and that will give way to any other writer.
  bool is_orphan() const { return !closed.empty() && closers == 0; }

  Attributes attributes() const {
    Attributes shown = known;
    if (local) local->apply_to(shown);
    return shown;
  }

  // Takes in the server's attributes, unless they belong to another version than a clean copy's. Says whether the copy
  // is still what this machine should see.
  bool learn(const Attributes& news) {
    if (news.seen < known.seen) return true;
    if (!local && news.version != known.version) return false;
    if (news.ctime != known.ctime) {
      allowed.clear();
      if (local) local->ctime = std::max(local->ctime + 1ns, news.ctime);
    }
    if (news.version == origin.version) origin = Wcc::Before::of(news);
    known = news;
    return true;
  }

  uint64_t id = 0;
  Handle file;
  Content content;
  Attributes known;                            // The server's.
  std::optional<link::DirtyAttributes> local;  // Present while the content is no version of the server's.
  Wcc::Before origin;                          // The state that the changes were made on,
  std::optional<Content> base;                 // and its content, if that is here.
  std::string path;                            // For messages.
  Credential writer;                           // Before the first change, whoever fetched it.
  uint64_t changes = 0;
  uint64_t stored_changes = 0;
  Instant dirty_since;
  Status failure = Status::ok;  // Of a store. The copy takes no more writes.
  Status pause = Status::ok;    // Why it takes no writes just now, while it is being kept as a conflict.
  Status unkept = Status::ok;   // Why it is no conflict yet, although its store has failed. Only its opens may use it.

  std::shared_ptr<Edition> sealed;              // The one that would outlast a crash.
  std::deque<std::shared_ptr<Edition>> closed;  // To be stored: the one that may have been sent, and the latest.
  size_t closers = 0;                           // Who wait for that.
  bool is_settling = false;                     // In the background,
  Instant retry_at;                             // and not before this.
  Semaphore sealing{1};
  Semaphore storing{1};

  size_t opens = 0;
  Instant used;
  bool is_in_block_cache = true;

  // The rest is for NFSv3, which tells of no opens.
  std::vector<std::pair<Credential, uint32_t>> allowed;
  uint64_t bytes_served = 0;
  bool has_nfs_reader = false;
  bool has_unstable_writes = false;
};

using CopyPointer = std::shared_ptr<Copy>;

}  // namespace tailorfs
