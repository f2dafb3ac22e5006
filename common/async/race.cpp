#include "common/async/race.h"

#include "common/async/scope.h"

namespace tailorfs {
namespace {

struct Runner {
  bool has_ended = false;
  std::exception_ptr failure;
};

Task<void> run_in_race(Task<void> task, Runner* runner, Condition* finish) {
  try {
    co_await task;
  } catch (const std::exception&) {
    runner->failure = std::current_exception();
  }
  runner->has_ended = true;
  finish->notify_all();
}

}  // namespace

Task<bool> ends_before(Task<void> work, Task<void> rival) {
  Runner ours;
  Runner theirs;
  Condition finish;
  Scope race;
  race.spawn(run_in_race(std::move(work), &ours, &finish));
  if (!ours.has_ended) race.spawn(run_in_race(std::move(rival), &theirs, &finish));
  while (!ours.has_ended && !theirs.has_ended) co_await finish.wait();
  if (const std::exception_ptr failure = ours.has_ended ? ours.failure : theirs.failure)
    std::rethrow_exception(failure);
  co_return ours.has_ended;
}

}  // namespace tailorfs
