#include "common/async/errand.h"

#include "common/async/scope.h"
#include "test/support/catch.h"

namespace tailorfs::test {
namespace {

struct CountingErrand final : Errand {
  void suspend() override { ++suspensions; }
  int suspensions = 0;
};

Task<void> wait_and_see(Condition* go, Errand** seen) {
  const WaitingFor origin(WaitCause::origin);
  co_await go->wait();
  *seen = ErrandRef().get();
}

Task<void> run_errand(Scope* background, Condition* go, Errand** seen, Condition* end, CountingErrand** own) {
  CountingErrand errand;
  *own = &errand;
  background->spawn(wait_and_see(go, seen));
  co_await end->wait();
}

TEST_CASE("an errand follows its call into what that spawns, and into nothing else") {
  Condition go;
  Condition end;
  CountingErrand* errand = nullptr;
  CountingErrand unset;
  Errand* in_child = &unset;
  Errand* in_neighbour = nullptr;
  Scope background;
  Scope calls;
  calls.spawn(run_errand(&background, &go, &in_child, &end, &errand));
  background.spawn(wait_and_see(&go, &in_neighbour));
  CHECK(errand->suspensions == 2);
  CHECK(errand->obstacle()->cause == WaitCause::origin);

  const int fate = GENERATE(0, 1, 2);
  if (fate == 1) end.notify_all();
  if (fate == 2) calls.cancel();
  go.notify_all();
  run_ready();
  CHECK(in_child == (fate == 0 ? errand : nullptr));
  CHECK(in_neighbour == &unset);
  CHECK(ErrandRef().get() == &unset);
  if (fate == 0) CHECK(errand->obstacle() == nullptr);
}

}  // namespace
}  // namespace tailorfs::test
