#include "proxy-server/origin/directory_origin.h"

#include <sys/stat.h>

#include "proxy-server/origin/call_runner.h"
#include "proxy-server/origin/screen.h"

namespace tailorfs {
namespace {

constexpr uint32_t kSmallRead = 64 * KiB;
constexpr size_t kMaxAwaitingMode = 4096;
constexpr Duration kDescriptorPause = 50ms;
constexpr Duration kEndOfShortage = 1s;  // In which no call has lacked descriptors.

template <class Args>
struct CallOf final : PendingCall {
  void run(LocalCall& local, std::span<const LocalFile> files) override {
    if constexpr (OneOf<Args, RenameArgs, LinkArgs>) {
      reply = local.run(args, files[0], files[1]);
    } else {
      reply = local.run(args, files[0]);
    }
  }

  Args args;
  typename Args::Reply reply;
};

enum class Effort : uint8_t { glance, work, takes_names_away };

template <class Args>
Effort effort_of(const Args& args) {
  if constexpr (OneOf<Args, ReadArgs>) {
    // Most files are small, however much is asked of them.
    if (args.offset == 0 || args.count <= kSmallRead) return Effort::glance;
  }
  if (OneOf<Args, GetattrArgs, AccessArgs, LookupArgs, ReadlinkArgs>) return Effort::glance;
  return OneOf<Args, RemoveArgs, RenameArgs> ? Effort::takes_names_away : Effort::work;
}

template <class R>
void for_each_new_handle(R& reply, auto visit) {
  if constexpr (OneOf<R, LookupReply>) {
    visit(reply.file);
  } else if constexpr (OneOf<R, CreateReply>) {
    if (reply.file) visit(*reply.file);
  } else if constexpr (OneOf<R, ReaddirReply>) {
    for (DirectoryEntry& entry : reply.entries) {
      if (entry.file) visit(*entry.file);
    }
  }
}

class DirectoryOrigin final : public FileSystemOf<DirectoryOrigin>, public ChangeSource {
 public:
  DirectoryOrigin(EventLoop& loop, std::unique_ptr<LocalTree> tree, std::unique_ptr<KeyValueStore> store)
      : runtime_(loop),
        tree_(std::move(tree)),
        finder_(loop, *tree_, std::move(store)),
        watcher_(loop, *tree_, finder_),
        runner_(loop, *tree_, finder_, watcher_) {}

  Task<Handle> root() override { co_return finder_.root().handle(); }
  Task<Changes> next_changes() override { return watcher_.next_changes(); }

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    using R = typename Args::Reply;
    Status status = screen(args);
    const auto pending = std::make_shared<CallOf<Args>>();
    for_each_handle(args, [&](const Handle& handle) {
      const std::optional<FileKey> key = FileKey::of(handle);
      if (key) pending->operands.push_back({*key});
      if (!key) status = Status::bad_handle;
    });
    if (status != Status::ok) co_return failure<R>(status);

    if constexpr (OneOf<Args, LinkArgs>) finder_.lead_through(pending->operands[0].key, pending->operands[1].key);
    if constexpr (OneOf<Args, SetattrArgs>) {
      const uint32_t* allowed = awaiting_mode_.find(args.file);
      if (allowed != nullptr && args.changes.mode) *args.changes.mode &= *allowed | ~ACCESSPERMS;
    }

    pending->caller = caller.credential;
    pending->args = std::move(args);
    status = co_await perform(pending, effort_of(pending->args));
    if (status != Status::ok) co_return failure<R>(status);
    if (pending->reply.ok()) follow_up(pending->args, pending->reply);
    if (pending->may_name_reborn) for_each_new_handle(pending->reply, [&](Handle& file) { recognize(file); });
    co_return std::move(pending->reply);
  }

 private:
  // An exclusive create has no mode. Its client sets one next, and that is not a chmod, which a default ACL leaves
  // free.
  template <class Args>
  void follow_up(const Args& args, const typename Args::Reply& reply) {
    if constexpr (OneOf<Args, SetattrArgs, WriteArgs>) {
      awaiting_mode_.erase(args.file);
    } else if constexpr (OneOf<Args, CreateArgs>) {
      if (args.is_exclusive() && reply.file && reply.default_acl) awaiting_mode_.put(*reply.file, *reply.default_acl);
    }
  }

  void recognize(Handle& file) {
    if (const std::optional<FileKey> key = FileKey::of(file)) file = finder_.latest(*key).handle();
  }

  // Runs the call once, or says why not. While the hints are right, that takes one trip to a worker.
  Task<Status> perform(std::shared_ptr<PendingCall> pending, Effort effort) {
    while (true) {
      Semaphore::Permit moving;
      if (effort == Effort::takes_names_away) moving = co_await finder_.begin_move();
      for (PendingCall::Operand& operand : pending->operands) {
        operand = {operand.key, finder_.lead_to(operand.key), watcher_.wants(operand.key)};
      }
      if (effort == Effort::glance) {
        co_await runner_.run_in_company(pending);
      } else {
        co_await runner_.run_alone(pending.get());
      }
      PendingCall::Outcome outcome = std::exchange(pending->outcome, {});
      for (const PendingCall::Operand& operand : pending->operands) {
        if (operand.watch) watcher_.adopt(operand.key, *operand.watch);
        if (operand.birth) finder_.note_rebirth(operand.key, *operand.birth);
      }
      finder_.recognize(outcome.sightings);
      pending->may_name_reborn =
          pending->operands.front().birth ||
          std::ranges::any_of(outcome.sightings, [](const Sighting& seen) { return seen.copy_ups.has_value(); });
      watcher_.note(outcome.sightings);
      if (!outcome.sightings.empty()) co_await finder_.note(outcome.sightings);
      moving = {};
      Status status = outcome.status;
      if (outcome.misplaced) status = co_await finder_.recover(*outcome.misplaced);
      if (status == Status::jukebox) {
        if (runtime_.now() >= shortage_ends_) log::warning("this server is out of file descriptors; calls wait");
        shortage_ends_ = runtime_.now() + kEndOfShortage;
        if (effort == Effort::glance) effort = Effort::work;  // Alone, it needs the fewest.
        co_await runtime_.sleep(kDescriptorPause);
      } else if (!outcome.misplaced || status != Status::ok) {
        co_return status;
      }
    }
  }

  Runtime& runtime_;
  std::unique_ptr<LocalTree> tree_;
  FileFinder finder_;
  TreeWatcher watcher_;
  CallRunner runner_;
  Lru<Handle, uint32_t> awaiting_mode_{kMaxAwaitingMode};  // To the bits that the default ACL allows.
  Instant shortage_ends_;
};

Result<std::unique_ptr<KeyValueStore>> open_places(Runtime& runtime, Disk& state) {
  const std::string name = "places";
  Result<std::unique_ptr<KeyValueStore>> store = KeyValueStore::open(runtime, state, name, PlaceTable::kFormat);
  if (store || store.error().code != EBADMSG) return store;
  log::warning("{}; it holds only hints, so it starts afresh", store.error().message);
  if (const Result<void> removed = state.remove(name); !removed) return removed.error();
  return KeyValueStore::open(runtime, state, name, PlaceTable::kFormat);
}

}  // namespace

Task<Result<std::unique_ptr<FileSystem>>> open_directory_origin(EventLoop& loop, Disk& state, std::string path) {
  const auto open_tree = [&path, verifier = loop.random()] { return LocalTree::open(path, verifier); };
  Result<std::unique_ptr<LocalTree>> tree = co_await loop.offload(open_tree);
  if (!tree) co_return tree.error();
  Result<std::unique_ptr<KeyValueStore>> store = open_places(loop, state);
  if (!store) co_return store.error();
  co_return std::unique_ptr<FileSystem>(std::make_unique<DirectoryOrigin>(loop, std::move(*tree), std::move(*store)));
}

}  // namespace tailorfs
