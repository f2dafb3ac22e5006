#pragma once

#include <string>

#include "proxy-client/api/client_file_system.h"
#include "proxy-client/front/fuse/fuse_inodes.h"
#include "proxy-client/front/fuse/fuse_invalidator.h"
#include "proxy-client/front/fuse/fuse_request.h"
#include "proxy-client/front/posix/open_locks.h"

namespace tailorfs {

// The inode that a request is about.
struct FuseNode {
  NodeId id = kNoNode;
  Handle file;
};

// What the kernel has been shown of our files, and may still cache. All FUSE requests share it.
//
// The kernel walks paths through its own cache, so an open may arrive at a file that no longer has that name, or with
// an old size. Such an open is answered with ESTALE, upon which the kernel walks again, once, asking for every name.
class KernelView final : public OpenLocks::Pages {
 public:
  // The longest pause between two requests of one walk.
  static constexpr Duration kWalkPause = 1s;

  struct SecondWalk {
    Use use = Use::open;
    bool of_open = false;
  };
  struct Presented {
    struct stat attributes{};
    double lifetime = 0;
  };

  // `shared` says that the mount is open to all users.
  KernelView(EventLoop& loop, ClientFileSystem& files, bool shared);

  FuseInvalidator& invalidator() { return invalidator_; }
  InodeTable& inodes() { return inodes_; }
  OpenFiles& open_files() { return open_files_; }
  OpenLocks& locks() { return locks_; }
  uint64_t uncommitted_bytes() const { return open_files_.uncommitted_bytes(); }
  // The thread has been told ESTALE, so its next lookups must not trust the cache.
  void expect_second_walk(pid_t thread) { second_walks_.put(thread, {Use::open, false}); }

  // Attributes as the kernel is about to get them.
  Presented present(const FuseRequest& request, const FuseNode& node, Attributes attributes);
  // Counts a lookup, which must be forgotten if the entry does not reach the kernel.
  fuse_entry_param enter(const FuseRequest& request, const FuseNode& directory, const std::string& name,
                         const DescribedFile& named);
  bool has_old_pages(const Inode& inode) const;
  Task<void> drop_pages(Handle file) override;
  Task<void> renew_pages(Handle file) override;
  // A request has come through the open, so the kernel has dropped the pages that its answer told it to.
  void note_used(NodeId node, const OpenFile& open);

 private:
  friend class FuseHandlers;

  void on_change(const Handle& file, const Wcc& change);
  Duration name_lifetime(const FuseRequest& request, const FuseNode& directory);

  Runtime& runtime_;
  ClientFileSystem& files_;
  const bool shared_;
  InodeTable inodes_;
  Expiring<pid_t, SecondWalk> second_walks_{runtime_, kWalkPause, 4096};
  OpenFiles open_files_;
  FuseInvalidator invalidator_;
  OpenLocks locks_{files_, open_files_, this};
};

// The base of the classes that say what FUSE requests do. Each of their operations either answers its request, or
// returns the errno to answer with.
class FuseHandlers {
 public:
  explicit FuseHandlers(KernelView& view) : view_(view) {}

 protected:
  using SecondWalk = KernelView::SecondWalk;

  KernelView& view_;
  Runtime& runtime_ = view_.runtime_;
  ClientFileSystem& files_ = view_.files_;
  InodeTable& inodes_ = view_.inodes_;
  Expiring<pid_t, SecondWalk>& second_walks_ = view_.second_walks_;
  OpenFiles& open_files_ = view_.open_files_;
  FuseInvalidator& invalidator_ = view_.invalidator_;
  OpenLocks& locks_ = view_.locks_;
};

}  // namespace tailorfs
