#include "common/async/runtime.h"

namespace tailorfs {

Task<void> Runtime::sleep(Duration duration) {
  Condition never;
  co_await wait_for(never, duration);
}

Task<void> Runtime::wait_for(Condition& condition, Duration limit) {
  const auto timer = after(limit, [&condition] { condition.notify_all(); });
  co_await condition.wait();
}

}  // namespace tailorfs
