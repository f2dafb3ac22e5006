#pragma once

#include <array>
#include <bitset>

#include "rpc/fs/waits.h"
#include "rpc/link/wait_reason.h"

namespace tailorfs {

// The calls that wait in one proxy. It adds up their time by cause, and logs each long wait once.
//
// A call comes onto the board when it first suspends, so one that never does costs next to nothing. Its reason is found
// at each suspension, and at each tick while it waits. The board must outlive its calls.
class WaitBoard {
 public:
  class Call : public Errand, ListNode {
   public:
    explicit Call(WaitBoard& board) : board_(board) {}
    ~Call() override;

    void suspend() final;

   protected:
    // Since its first suspension.
    Duration age(Instant now) const { return now - since_; }

   private:
    friend WaitBoard;

    virtual WaitReason find_reason(Instant now) = 0;
    // Its operation, and whose it is.
    virtual WaitingCall describe() const = 0;
    // False if it is no program's wait. It is still asked for its reason.
    virtual bool is_shown() const { return true; }

    WaitBoard& board_;
    Instant since_;
    std::optional<WaitCause> counted_under_;
    std::bitset<kWaitCauses> causes_met_;
    bool is_logged_ = false;
  };

  WaitBoard(Runtime& runtime, Duration tick) : runtime_(runtime), tick_(tick) {}

  // Finds each call's reason anew.
  void review();
  Waits report() const;

 private:
  struct Total {
    uint64_t calls = 0;
    Duration time{};       // Without the present stretch.
    uint64_t waiting = 0;  // Now.
    Instant since;         // The start of the present stretch.
  };

  void update(Call& call, Instant now);
  void stop_counting(Call& call, Instant now);
  void set_timer(Instant now, Duration delay);
  void on_tick();
  static WaitingCall entry_of(Call& call, Instant now);

  Runtime& runtime_;
  Duration tick_;
  ListNode calls_;  // The oldest first.
  std::array<Total, kWaitCauses> totals_;
  std::unique_ptr<Timer> timer_;
  Instant next_tick_ = Instant::max();
};

}  // namespace tailorfs
