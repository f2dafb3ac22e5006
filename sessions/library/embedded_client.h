#pragma once

#include <memory>
#include <optional>

#include "common/async/contained.h"
#include "common/async/shared_loop.h"
#include "proxy-client/front/library/library_front.h"
#include "sessions/config/session_file.h"
#include "sessions/daemon/running_client.h"

namespace tailorfs {

// A proxy client inside an application that is not ours. One that is still connected when the process exits is
// disconnected then, before the libraries under it are torn down.
class EmbeddedClient {
 public:
  static Result<std::unique_ptr<EmbeddedClient>> connect(const SessionSource& source);
  // Like `tailorfs umount`.
  static Result<void> disconnect(std::unique_ptr<EmbeddedClient> client);

  // Runs `(front.*member)(args...)`, from any thread.
  template <class Member, class... Args>
  CallResult call(Member member, const Args&... args) {
    if (is_inherited_) return -ENOTCONN;
    return shared_->run(contained<CallResult>(((*front_).*member)(args...), -EIO)).value_or(-ENOTCONN);
  }

  // Spans a call from the application. Its thread must not be cancelled, or disconnect at exit, with a lock of ours.
  class Visit {
   public:
    Visit();
    Visit(const Visit&) = delete;
    ~Visit();

   private:
    int cancel_state_ = 0;
    int errno_ = errno;
  };

 private:
  class Registry;

  Task<Result<void>> start(Settings settings);
  Task<Result<void>> drain_and_stop();
  Task<void> stop_in_haste();

  EventLoop loop_;
  std::unique_ptr<RunningClient> client_;
  std::optional<LibraryFront> front_;
  std::optional<SharedLoop> shared_;
  bool is_inherited_ = false;  // Through fork: its threads, and all that it has open, are the parent's.
};

}  // namespace tailorfs
