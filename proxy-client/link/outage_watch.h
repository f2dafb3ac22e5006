#pragma once

#include "common/async/announce.h"
#include "proxy-client/link/link.h"

namespace tailorfs {

// Finds out that the server is away, for `offline: read`. It looks only while a call waits, so it costs nothing
// otherwise.
class OutageWatch {
 public:
  OutageWatch(Runtime& runtime, Link& link);

  // The link is down, or the server has not even answered a ping. It holds until the server is heard on a working link.
  bool is_away() const { return heard_ && (link_.channel() == nullptr || link_.bytes_received() == *heard_); }

  // Looks for an outage while it waits.
  Task<void> next_outage();
  // Gives the result of `attempt()`. If the server goes away first, that is cancelled and made again.
  template <class Attempt>
  auto retry_in_outage(Attempt attempt) -> decltype(attempt()) {
    while (true) {
      std::optional<decltype(attempt().await_resume())> result;
      Condition ended;
      Scope scope;
      scope.spawn(announce_result(attempt(), &result, &ended));
      if (!result) {
        scope.spawn(notify_at_next_outage(&ended));
        co_await ended.wait();
      }
      if (result) co_return std::move(*result);
    }
  }

 private:
  Task<void> notify_at_next_outage(Condition* ended);
  Task<void> watch_forever();
  Task<void> wait_for_sign_of_life();

  Runtime& runtime_;
  Link& link_;
  std::optional<uint64_t> heard_;  // The link's count of received bytes when the server was last found to be away.
  ListNode waiting_;
  Condition call_waits_;
  Condition outage_began_;
  log::Trouble trouble_;
  Scope scope_;
};

}  // namespace tailorfs
