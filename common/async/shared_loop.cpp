#include "common/async/shared_loop.h"

#include <event2/event.h>

#include "common/base/check.h"
#include "common/base/quiet_thread.h"

namespace tailorfs {
namespace {

// While calls keep coming, the keeper leaves the baton free for them, and turns the loop only this often.
constexpr Duration kKeeperPause = 1ms;

}  // namespace

// How a caller without the baton learns that its task has ended.
struct SharedLoop::Ticket {
  std::mutex mutex;
  std::condition_variable changed;
  bool ended = false;  // Set under both the mutex and the baton.

  static void end(Ticket* ticket) {
    const std::lock_guard lock(ticket->mutex);
    ticket->ended = true;
    ticket->changed.notify_one();
  }
};

SharedLoop::SharedLoop(EventLoop& loop) : loop_(loop), keeper_(start_quiet_thread([this] { keep(); })) {}

std::unique_lock<std::mutex> SharedLoop::take_baton() {
  std::unique_lock baton(baton_, std::try_to_lock);
  if (baton) return baton;
  ++arriving_;
  if (asleep_) loop_.post([] {});
  baton.lock();
  --arriving_;
  return baton;
}

void SharedLoop::turn(bool may_sleep) {
  // We set `asleep_` and then read `arriving_`, and `take_baton` does the reverse. So either we see the caller and do
  // not sleep, or it sees that we sleep and wakes us.
  asleep_ = may_sleep;
  const int flags = may_sleep && arriving_ == 0 ? EVLOOP_ONCE : EVLOOP_ONCE | EVLOOP_NONBLOCK;
  check(event_base_loop(loop_.base(), flags) == 0, "the event loop runs");
  asleep_ = false;
  run_ready();
  last_turn_ = loop_.now();
}

Task<void> SharedLoop::serve(Task<void> task, Ticket* ticket) {
  const std::unique_ptr<Ticket, void (*)(Ticket*)> even_if_cancelled(ticket, &Ticket::end);
  co_await task;
}

void SharedLoop::perform(Task<void> task) {
  std::unique_lock baton = take_baton();
  if (stopped_) return;
  Ticket ticket;
  tasks_.spawn(serve(std::move(task), &ticket));
  run_ready();  // Notified coroutines queue for this thread, so none may be left when the baton goes.
  // The baton is not fair, and busy callers could keep it from the keeper.
  if (loop_.now() - last_turn_ > 2 * kKeeperPause) turn(false);
  while (!ticket.ended && arriving_ == 0) turn(true);
  called_ = true;
  if (!tasks_.empty()) keeper_needed_.notify_one();
  baton.unlock();

  std::unique_lock lock(ticket.mutex);
  ticket.changed.wait(lock, [&] { return ticket.ended; });
}

void SharedLoop::keep() {
  std::unique_lock baton(baton_);
  while (!stopped_) {
    const bool expects_calls = std::exchange(called_, false) && tasks_.empty();
    const bool gives_way = expects_calls || arriving_ > 0;
    turn(!gives_way);
    if (gives_way) keeper_needed_.wait_for(baton, kKeeperPause);
  }
}

void SharedLoop::stop() {
  if (!keeper_.joinable()) return;
  {
    const std::unique_lock baton = take_baton();
    stopped_ = true;
    tasks_.cancel();
    run_ready();
  }
  keeper_needed_.notify_one();
  keeper_.join();
}

}  // namespace tailorfs
