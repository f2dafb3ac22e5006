#pragma once

#include <optional>
#include <string>

#include "proxy-client/pending/schedule/refusals.h"

namespace tailorfs {

// Where one piece of unsent work stands: a file's delayed data, a delayed name, or a whole copy.
//
// Its members are the only way from one stage to another. They do no I/O and cannot suspend: coroutines do the work,
// and report here what has happened. docs/architecture.md has the diagram.
class Delivery {
 public:
  enum class Stage : uint8_t {
    retired,  // The origin has all of it.
    dirty,    // It waits for its turn.
    sending,
    refused,  // The last try has failed, and a later one may not.
    lost,     // It can never go to the origin, and waits to be saved as a conflict.
    saving,
    fenced,   // It is saved as a conflict, and takes no more changes.
    dropped,  // It is no longer wanted, since its file is gone.
  };
  enum class Event : uint8_t {
    change,
    send,
    advance,  // A try has ended without a refusal, or was cancelled, and work is left.
    deliver,  // A try has ended, and none is left.
    put_off,  // It has been refused for now.
    reject,   // It has been refused for good.
    save,
    saved,
    cannot_save,
    discard,
  };
  // Nothing if that event cannot happen in that stage. The member that reports it then changes nothing, and says false.
  static std::optional<Stage> after(Stage stage, Event event);

  // Hears of each change that may move the time of the next try.
  class Listener {
   public:
    virtual ~Listener() = default;
    virtual void on_change() = 0;
  };
  // While one lives, somebody waits for this work, so it overtakes other work.
  class Waiter {
   public:
    explicit Waiter(Delivery& delivery);
    Waiter(const Waiter&) = delete;
    ~Waiter();

   private:
    Delivery& delivery_;
  };

  bool change(Instant now);
  bool send();
  bool advance();
  // The same for a try that was cancelled, which shows nothing about an earlier failure.
  bool give_up_try();
  bool deliver();
  // Puts it off or rejects it, as the table of refusals says.
  bool refuse(WorkKind kind, Status refusal, Instant now);
  bool put_off(Status why, Instant until);
  bool reject(Status why, std::string reason);
  bool save();
  bool saved();
  bool cannot_save(Status why, Instant now);
  bool discard();

  // It should go without waiting for its age. That lasts until it is retired, or until `calm`.
  void hurry();
  void calm();
  // Ends the pause after a failure.
  void retry_now();
  // While it is held, the scheduler starts it only for a Waiter.
  void set_held(bool is_held);
  // No change that is left is older.
  void set_since(Instant since);
  void set_listener(Listener* listener) { listener_ = listener; }

  Stage stage() const { return stage_; }
  // Only this client has it, and not as a conflict.
  bool is_unsent() const { return stage_ != Stage::retired && stage_ != Stage::fenced && stage_ != Stage::dropped; }
  bool has_lost() const { return stage_ == Stage::lost || stage_ == Stage::saving || stage_ == Stage::fenced; }
  // The origin has never heard of it, and nobody has asked for it.
  bool is_untouched() const { return !was_sent_ && !is_urgent_ && !has_lost(); }
  bool is_urgent() const { return is_urgent_; }
  bool is_awaited() const { return waiters_ > 0; }
  bool is_held() const { return is_held_; }
  Instant since() const { return since_; }
  Instant retry_at() const { return retry_at_; }
  // Why the last try to send or to save it has failed, until one succeeds; and how many have.
  Status failure() const { return failure_; }
  uint64_t failures() const { return failures_; }
  // Why it has lost, for programs and for people.
  Status cause() const { return cause_; }
  const std::string& reason() const { return reason_; }

 private:
  bool take(Event event);
  bool succeed(Event event);
  bool fail(Event event, Status why, Instant until);
  bool tell();

  Stage stage_ = Stage::retired;
  bool was_sent_ = false;
  bool is_urgent_ = false;
  bool is_held_ = false;
  bool may_send_again_ = false;  // If it cannot be saved.
  uint32_t waiters_ = 0;
  Status failure_ = Status::ok;
  Status cause_ = Status::ok;
  uint64_t failures_ = 0;
  Instant since_;
  Instant retry_at_ = Instant::min();
  Duration pause_ = 2s;
  std::string reason_;
  Listener* listener_ = nullptr;
};

}  // namespace tailorfs
