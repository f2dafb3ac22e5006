#include "proxy-server/consistency/rescan.h"

namespace tailorfs {
namespace {

constexpr size_t kFilesAtOnce = 16;
constexpr Duration kLeastTimePerFile = 100us;

Task<void> look(Inspector& inspector, Caller caller, Handle file) { co_await inspector.lock_and_look(caller, file); }

// `pace` is the time until which earlier looks have used up the rate.
Task<void> look_at_all(ModelContext context, std::vector<Handle> files, Instant* pace) {
  Runtime& runtime = context.runtime;
  const Caller self{.credential = own_credential(), .priority = Priority::background};
  Scope looks;
  for (const Handle& file : files) looks.spawn(look(context.inspector, self, file));
  co_await looks.join();
  *pace = std::max(*pace, runtime.now() - 20ms) + kLeastTimePerFile * std::ssize(files);
  if (*pace > runtime.now() + 10ms) co_await runtime.sleep(*pace - runtime.now());
}

}  // namespace

Task<void> rescan_forever(ModelContext context, const DelegationTable& table) {
  const Duration limit = context.options.rescan;
  if (limit == kNever) co_return;
  Runtime& runtime = context.runtime;
  log::Trouble too_slow;
  while (true) {
    const Instant start = runtime.now();
    Instant pace = start;
    DelegationTable::Cursor cursor;
    for (std::vector<Handle> files; !(files = table.walk(cursor, kFilesAtOnce)).empty();) {
      co_await look_at_all(context, files, &pace);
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

Task<void> follow_changes(ModelContext context, ChangeSource& source, Handles& handles, FileObserver& model) {
  if (context.options.rescan == kNever || checks_each_open(context.options.terms.model)) co_return;
  Instant pace = context.runtime.now();
  while (true) {
    ChangeSource::Changes changes = co_await source.next_changes();
    // To a model, a file that is gone is one that no client may go on trusting. Whoever still wants it will ask.
    for (const Handle& file : changes.displaced) model.seen(handles.wrap(file), nullptr);
    while (!changes.touched.empty()) {
      std::vector<Handle> files;
      for (; !changes.touched.empty() && files.size() < kFilesAtOnce; changes.touched.pop_back()) {
        files.push_back(handles.wrap(changes.touched.back()));
      }
      co_await look_at_all(context, files, &pace);
    }
  }
}

}  // namespace tailorfs
