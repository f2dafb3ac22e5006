#pragma once

#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

#include <functional>
#include <utility>
#include <vector>

#include "common/async/expiring.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// One request of the kernel's, which gets exactly one answer. Its operation may run on after an early answer.
class FuseRequest {
 public:
  FuseRequest(fuse_req_t request, const Credential& credential, Instant arrived, bool changes);
  FuseRequest(const FuseRequest&) = delete;
  ~FuseRequest() { finish(ENOTCONN); }

  const Caller& caller() const { return caller_; }
  pid_t thread() const { return thread_; }
  Instant arrived() const { return arrived_; }
  bool changes() const { return changes_; }
  bool answered() const { return request_ == nullptr; }
  // Null once answered.
  fuse_req_t raw() const { return request_; }

  // Answers through one of the fuse_reply functions. False if the kernel did not get this answer, and so will neither
  // forget nor release what it names.
  template <class Reply, class... Args>
  bool answer(Reply reply, Args... args) {
    return !answered() && reply(std::exchange(request_, nullptr), args...) == 0;
  }
  void finish(int error) { answer(fuse_reply_err, error); }

  // Whether a signal is ending the thread that waits, so that nobody will look at the result.
  bool has_dying_waiter() const;
  // Answers early, because the thread is being killed.
  void abandon();
  Task<void> until_abandoned();
  // Until the kernel tells of the thread's first signal, which may have come already.
  Task<void> until_interrupted();
  // For a change that is made, and whose answer only waits now. Other changes need not wait for it.
  void end_change() const { on_change_made(); }
  // The same for a write from a shared mapping. No thread made that request, but one of `threads` may be waiting for
  // it, in munmap or exit. If one of them is killed, the request is answered early, with success.
  void end_page_out(std::vector<pid_t> threads, size_t size);

  std::function<void()> on_change_made;

 private:
  fuse_req_t request_;
  Caller caller_;
  pid_t thread_;
  Instant arrived_;
  bool changes_;
  std::optional<size_t> paged_out_;
  std::vector<pid_t> mappers_;
  Condition abandoned_;
  bool is_interrupted_ = false;
  Condition interrupted_;
};

// Finds the credentials of requests. Supplementary groups come from /proc, which costs more than most requests do, so
// each thread's are kept for a moment.
class FuseCredentials {
 public:
  explicit FuseCredentials(Runtime& runtime) : threads_(runtime, /*lifetime=*/1s, /*capacity=*/256) {}

  Credential of(fuse_req_t request);

 private:
  Expiring<pid_t, Credential> threads_;
};

}  // namespace tailorfs
