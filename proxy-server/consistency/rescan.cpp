#include "proxy-server/consistency/rescan.h"

namespace tailorfs {
namespace {

constexpr size_t kFilesAtOnce = 16;
constexpr Duration kLeastTimePerFile = 100us;

Task<void> look(Inspector& inspector, Caller caller, Handle file) { co_await inspector.lock_and_look(caller, file); }

}  // namespace

Task<void> rescan_forever(ModelContext context, const DelegationTable& table) {
  const Duration limit = context.options.rescan;
  if (limit == kNever) co_return;
  Runtime& runtime = context.runtime;
  const Caller self{.credential = own_credential(), .priority = Priority::background};
  log::Trouble too_slow;
  while (true) {
    const Instant start = runtime.now();
    Instant pace = start;
    DelegationTable::Cursor cursor;
    for (std::vector<Handle> files; !(files = table.walk(cursor, kFilesAtOnce)).empty();) {
      Scope looks;
      for (const Handle& file : files) looks.spawn(look(context.inspector, self, file));
      co_await looks.join();
      pace = std::max(pace, runtime.now() - 20ms) + kLeastTimePerFile * std::ssize(files);
      if (pace > runtime.now() + 10ms) co_await runtime.sleep(pace - runtime.now());
    }
    if (runtime.now() - start > limit) {
      too_slow.report("checking the cached files takes longer than server.rescan, so direct changes show later");
    } else {
      too_slow.clear("checking the cached files fits in server.rescan again");
    }
    // A file's place in the walk shifts a little, and its recall takes time too.
    co_await runtime.sleep(std::max<Duration>(start + limit * 2 / 3 - runtime.now(), 1ms));
  }
}

}  // namespace tailorfs
