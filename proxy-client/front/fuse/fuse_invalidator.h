#pragma once

#include <atomic>
#include <memory>

#include "common/async/event_loop.h"
#include "common/async/worker_pool.h"
#include "proxy-client/api/client_file_system.h"
#include "proxy-client/front/fuse/fuse_inodes.h"
#include "proxy-client/front/fuse/fuse_request.h"
#include "proxy-client/front/posix/open_files.h"

namespace tailorfs {

// Decides for how long the kernel may keep what we tell it, and takes it back on a recall. A recall must not depend on
// a kernel lock, because the holder may be waiting for a request of ours that waits for this very recall. So:
//
// - Attributes are expired at once, which takes no lock. The kernel then discards the answers to older queries by
//   itself. It would not discard the answer to a change, so those carry no lifetime.
// - Expiring a name takes its directory's lock. So names are cached for a second at most, and far less in a directory
//   that is being changed. A recall ends when they have been expired or have run out, whichever is first.
// - The kernel is never allowed to cache missing names or listings.
// - Dropping pages takes their locks, so a recall waits for that only if the file has no request under way, and only
//   for a while. Opens, and reads whose attributes have expired, come to us, and check the pages' version.
//
// What remains:
// - The kernel installs an answer in the thread that asked, and tells us nothing. If that thread stalls for more than
//   kSettle just then, a name can outlive its recall by its lifetime. That can mislead a stat, but never an open.
// - A mapping of a file, or a splice from it, may show old pages until the next open, stat or read.
// - A drop that comes after its recall can make the kernel discard a new size. One read then ends at the old size.
// - If this process is killed while a notification waits for a lock, it cannot end before `umount -f`. To make that
//   rare, a recall sends none about an inode on which we hold a request.
class FuseInvalidator final : public KernelCache {
 public:
  static constexpr Duration kNameLifetime = 1s;
  static constexpr Duration kBusyNameLifetime = 50ms;
  // Covers the kernel's rounding of times to its ticks, and its delay in installing an answer.
  static constexpr Duration kSettle = 25ms;

  FuseInvalidator(EventLoop& loop, ClientFileSystem& files, InodeTable& inodes, OpenFiles& open_files)
      : loop_(loop), files_(files), inodes_(inodes), open_files_(open_files) {}

  void attach(fuse_session* session) { session_ = session; }
  void learn_kernel(const fuse_conn_info& connection);

  // Whether a recall has come since the request did, so that its answer may be out of date.
  bool crossed_recall(const FuseRequest& request) const { return request.arrived() <= last_recall_; }
  Duration attribute_lifetime(const FuseRequest& request, const Handle& file);
  Duration name_lifetime(const FuseRequest& request, const Inode& directory);
  // Names in `inode` are short-lived for a while from now.
  void note_change(Inode& inode);

  // Both end early if this object is destroyed.
  Task<void> forget(Handle file) override;
  Task<void> forget_all() override { return forget_nodes(inodes_.all()); }
  // Never blocks. False if the kernel has no such inode.
  bool expire_attributes(NodeId node);
  // In the background.
  void expire_name(NodeId directory, const std::string& name);
  // Waits for the reads and writes that are under way. False if it failed.
  Task<bool> drop_pages(NodeId node);
  // Puts it into the kernel's pages, which makes the file at least that long there. False if it failed.
  Task<bool> store_byte(NodeId node, uint64_t offset, char byte);
  // Says whether the inode had none before the limit.
  Task<bool> await_no_request(NodeId node, Instant limit);
  // Whether a notification is under way. Requests must be answered until none is.
  bool notifying() const { return notifying_ > 0; }

 private:
  struct Outcome {
    std::optional<bool> succeeded;
    Condition known;
  };

  static Task<bool> outcome_of(std::shared_ptr<Outcome> outcome);
  std::shared_ptr<Outcome> notify(std::function<bool()> send);
  std::shared_ptr<Outcome> notify_names(NodeId directory, std::vector<std::string> names);
  std::shared_ptr<Outcome> notify_pages(NodeId node);
  Task<void> forget_nodes(std::vector<NodeId> nodes);
  Task<void> take_back(NodeId node, std::shared_ptr<void> token);
  Task<bool> take_back_attributes(NodeId node, Instant limit);
  Task<void> keep_taking_back_attributes(NodeId node);
  Task<void> take_back_names(NodeId node);
  Task<void> take_back_pages(NodeId node, std::shared_ptr<void> token);

  EventLoop& loop_;
  ClientFileSystem& files_;
  InodeTable& inodes_;
  OpenFiles& open_files_;
  fuse_session* session_ = nullptr;
  bool can_expire_names_ = false;
  Instant last_recall_;
  std::atomic<size_t> notifying_ = 0;
  WorkerPool threads_{4};
  Scope work_;
};

}  // namespace tailorfs
