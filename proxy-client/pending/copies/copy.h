#pragma once

#include <deque>

#include "proxy-client/pending/copies/content.h"
#include "proxy-client/pending/schedule/delivery.h"

namespace tailorfs {

// What a copy held at a close or a sync.
struct CopySnapshot {
  uint64_t number = 0;  // Of the copy's changes so far.
  RequestId request;    // Of its store.
  Credential writer;
  Content content;
  bool is_partial = false;  // Its writer had not finished it, or has yet to repeat writes that a crash has lost.
  uint64_t last_write = 0;  // Once it is closed: UnstableWrites' number of the last write that it covers.
};
using SnapshotPointer = std::shared_ptr<CopySnapshot>;

// One version of a file on this machine, with whatever has been written to it since. It does no I/O.
//
// A copy is *dirty* from its first change until the store of its last. A close adds a snapshot to those that are to be
// stored. The programs that wait for such a store are its *closers*; without any, the copy is an *orphan*.
class Copy {
 public:
  // How the copy is used, which decides only for how long it is kept once it is clean.
  struct Usage {
    size_t opens = 0;
    Instant last;
    bool is_in_block_cache = true;
    // The rest is for NFSv3, which tells of no opens.
    std::vector<std::pair<Credential, uint32_t>> allowed;
    uint64_t bytes_served = 0;
    bool has_nfs_reader = false;
  };
  using SizeAndMtime = std::pair<uint64_t, WallTime>;
  // While one lives, the copy has a closer. A store that nobody waits for gives way to any other writer.
  class Closer {
   public:
    explicit Closer(Copy& copy);
    Closer(const Closer&) = delete;
    ~Closer();

   private:
    Copy& copy_;
  };

  // `content` is that of the version `known`. Without it the copy is empty, and must be cut to nothing at once.
  Copy(uint64_t id, const Handle& file, const Attributes& known, std::optional<Content> content,
       const Credential& fetcher);
  // Turns a new copy into one of the last run, which was made on `origin`, and has `synced` as closed.
  void recover(const SnapshotPointer& synced, const Wcc::Before& origin, std::optional<Content> base, std::string path,
               Runtime& runtime);

  Delivery& delivery() { return delivery_; }
  const Delivery& delivery() const { return delivery_; }
  uint64_t id() const { return id_; }
  const Handle& file() const { return file_; }
  const Content& content() const { return content_; }
  // The server's attributes, and those that programs see.
  const Attributes& known() const { return known_; }
  Attributes attributes() const;
  // The state that the changes were made on, and its content, if that is here.
  const Wcc::Before& origin() const { return origin_; }
  const std::optional<Content>& base() const { return base_; }
  // For messages.
  const std::string& path() const { return path_; }
  // Before the first change, whoever fetched it.
  const Credential& writer() const { return writer_; }
  uint64_t changes() const { return changes_; }
  uint64_t stored_changes() const { return stored_changes_; }
  // To be stored: the one that may have been sent, and the latest.
  const std::deque<SnapshotPointer>& closed() const { return closed_; }

  // Whether its content is one of the server's versions.
  bool is_unchanged() const { return !local_; }
  bool is_dirty() const { return delivery_.is_unsent(); }
  bool has_unclosed_changes() const { return is_dirty() && (closed_.empty() || closed_.back()->number != changes_); }
  // Changes came through NFS, and no COMMIT has followed.
  bool has_unstable_writes() const { return has_unstable_writes_; }
  bool has_closers() const { return closers_ > 0; }
  bool is_orphan() const { return !closed_.empty() && closers_ == 0; }
  // Why it takes no change: it has lost, or its file is gone.
  Status refusal() const;
  // What a sync or a close of it gives once it is no longer dirty.
  Status outcome() const { return is_dirty() ? Status::ok : refusal(); }
  // Why it is no conflict yet, although its store has failed. Only the opens that it has may use it then.
  Status unsaved() const { return delivery_.failure(); }

  // Takes in the server's attributes, unless they belong to another version than an unchanged copy's. Says whether the
  // copy is still what this machine should see.
  bool learn(const Attributes& news);
  // An append has gone to the server, and `longer` has it too.
  void follow_append(Content longer, const Attributes& after);
  void follow_permissions(const Attributes& after);
  void set_path(std::string path) { path_ = std::move(path); }

  // For as long as `refusal` is ok. Follow an edit with `note_edit`.
  Content& content_to_edit() { return content_; }
  void note_edit(const Credential& writer, Runtime& runtime);
  void note_mtime(WallTime mtime);
  void note_unstable_write() { has_unstable_writes_ = has_unstable_writes_ || has_unclosed_changes(); }
  void close(const SnapshotPointer& latest);
  // The first closed snapshot is stored. Says whether `change` shows exactly that version.
  bool note_stored(const Wcc& change);
  // For a copy of the last run, whose earlier snapshot may have been stored after its manifest was written.
  void set_earlier_store(SizeAndMtime stored) { earlier_store_ = stored; }
  const std::optional<SizeAndMtime>& earlier_store() const { return earlier_store_; }
  // If the file is as that store has left it, that becomes the state that the changes were made on.
  bool rebase_on_earlier_store(const Attributes& present);
  // Prepares the next try of the first closed snapshot.
  void note_refused(const Wcc& change, RequestId next_request);
  // Call it once the copy is fenced or dropped.
  void forget_closed();

  Usage usage;

 private:
  void offer_if_orphan() { delivery_.set_held(!is_orphan()); }

  Delivery delivery_;
  uint64_t id_;
  Handle file_;
  Content content_;
  Attributes known_;
  std::optional<link::DirtyAttributes> local_;  // Present while the content is no version of the server's.
  Wcc::Before origin_;
  std::optional<Content> base_;
  std::optional<SizeAndMtime> earlier_store_;
  std::string path_;
  Credential writer_;
  uint64_t changes_ = 0;
  uint64_t stored_changes_ = 0;
  std::deque<SnapshotPointer> closed_;
  size_t closers_ = 0;
  bool has_unstable_writes_ = false;
};

using CopyPointer = std::shared_ptr<Copy>;

}  // namespace tailorfs
