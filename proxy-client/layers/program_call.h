#pragma once

#include <functional>

#include "proxy-client/api/client_file_system.h"
#include "proxy-client/link/link.h"
#include "rpc/link/wait_board.h"

namespace tailorfs {

// A front's call on the client's WaitBoard.
class ProgramCall final : public WaitBoard::Call {
 public:
  struct Parts {
    Runtime& runtime;
    Link& link;
    WaitBoard& board;
    std::function<std::string(const Handle&)> path_of;
  };

  // All that it is given must outlive it. Unless `is_awaited`, no program waits for this very call.
  ProgramCall(const Parts& parts, const CallLabel& label, bool is_awaited = true)
      : Call(parts.board), parts_(parts), label_(label), is_awaited_(is_awaited) {}

  // So far. Waits for this machine's disk do not count.
  bool has_waited_for_server();

 private:
  WaitReason find_reason(Instant now) override;
  WaitingCall describe() const override;
  bool is_shown() const override { return is_awaited_; }

  const Parts& parts_;
  CallLabel label_;
  bool is_awaited_;
  bool has_waited_ = false;
  // Since when it waits for nothing local, and what the link had received by then.
  std::optional<Instant> remote_since_;
  uint64_t received_ = 0;
};

}  // namespace tailorfs
