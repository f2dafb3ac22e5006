#pragma once

#include <set>

#include "rpc/fs/types.h"
#include "sessions/control/control.h"

namespace tailorfs {

// A proxy's second socket, which every process of the machine can reach. `list` finds proxies by it, and the ordinary
// users of root's mount make their requests there. It is abstract, so it goes with the process and belongs to one
// network namespace. A container may share that, so nothing privileged is offered here, not even to root.
class PublicSocket {
 public:
  // Adds what `caller` may ask, or says that they may ask nothing. The credential is the kernel's word.
  using Offer = std::function<Task<bool>(Credential caller, ControlRequests* requests)>;

  // A proxy can do without it, so a failure is only logged.
  PublicSocket(EventLoop& loop, std::string folder, Offer offer);

  static bool is_owner_or_root(const Credential& caller);

 private:
  class Seat;

  Task<void> accept_forever(UniqueFd listener);
  Task<void> serve(UniqueFd socket);

  EventLoop& loop_;
  std::string folder_;
  Offer offer_;
  std::multiset<uid_t> callers_;  // One for each conversation.
  Scope conversations_;
  Scope accepting_;
};

}  // namespace tailorfs
