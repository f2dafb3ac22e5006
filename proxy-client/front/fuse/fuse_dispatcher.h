#pragma once

#include <list>
#include <tuple>

#include "proxy-client/front/fuse/fuse_content.h"
#include "proxy-client/front/fuse/fuse_locks.h"
#include "proxy-client/front/fuse/fuse_names.h"
#include "proxy-client/front/fuse/fuse_opens.h"

namespace tailorfs {

// Runs each of the kernel's requests as a coroutine.
//
// A thread cannot die while we hold its request, so one that is being killed gets EINTR. No other signal interrupts a
// request, but one for a lock. The operation itself runs on, because the cache must learn its outcome, unless it is the
// fetch of a whole file. Since the kernel has given up its locks, later changes wait here for an abandoned one.
class FuseDispatcher {
 public:
  FuseDispatcher(Runtime& runtime, KernelView& view)
      : runtime_(runtime), view_(view), handlers_(view, view, view, view) {}

  FuseOpens& opens() { return std::get<FuseOpens>(handlers_); }
  Instant last_change() const { return last_change_; }

  // For a session whose user data is a FuseDispatcher.
  static const fuse_lowlevel_ops& callbacks();
  // Waits for the changes that are under way, and cancels everything else.
  Task<void> stop();
  // Fails every request, now and from now on.
  void refuse();

 private:
  enum class Kind : uint8_t {
    query,
    change,
    lock,      // It may wait for any time, heeds signals itself, and holds nothing in the kernel.
    page_out,  // The kernel writes out pages of a shared mapping. No thread's system call is behind it.
  };
  class Running;
  struct Callbacks;

  template <class Handlers, class... Args>
  Task<void> run(fuse_req_t raw, Kind kind, NodeId id,
                 Task<Errno> (Handlers::*operation)(FuseRequest&, FuseNode, Args...),
                 std::type_identity_t<Args>... args);
  FuseNode node(NodeId id) const;
  void watch_for_kills();

  Runtime& runtime_;
  KernelView& view_;
  std::tuple<FuseNames, FuseOpens, FuseContent, FuseLocks> handlers_;
  FuseCredentials credentials_{runtime_};
  std::list<Running*> running_;
  bool refusing_ = false;
  size_t changes_ = 0;
  size_t abandoned_changes_ = 0;
  Instant last_change_;
  Condition change_ended_;
  std::unique_ptr<Timer> kill_timer_;
  Scope requests_;
};

}  // namespace tailorfs
