// Opening the export, and the operations that are safe to repeat.
#include "proxy-server/export/export.h"

#include "common/base/fault_point.h"
#include "common/base/hash.h"
#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

constexpr std::string_view kSecretKey = "s";
constexpr std::string_view kEpochKey = "e";
constexpr int kLookupTries = 16;

}  // namespace

Task<Result<std::unique_ptr<Export>>> Export::open(Runtime& runtime, KeyValueStore& store, FileSystem& origin) {
  if (!store.get(kSecretKey)) {
    store.put(std::string(kSecretKey), pack(runtime.random(), runtime.random(), runtime.random(), runtime.random()));
  }
  const std::string secret(store.get(kSecretKey).value());
  const uint64_t epoch = store.load<uint64_t>(kEpochKey).value_or(0) + 1;
  store.put(std::string(kEpochKey), pack(epoch));

  GetattrArgs getattr;
  getattr.file = co_await origin.root();
  const Caller self{own_credential()};
  const FileReply top = co_await origin.call(self, getattr);
  if (!top.ok()) co_return system_error("cannot read the top of the export", to_errno(top.status));

  std::unique_ptr<Export> made(new Export(runtime, store, origin, secret, epoch, getattr.file, top.attributes->fsid));
  made->root_ = co_await made->origin_.root();
  co_await made->intents_.recover();
  if (const Result<void> synced = co_await store.sync(); !synced) co_return synced.error();
  co_return std::move(made);
}

Export::Export(Runtime& runtime, KeyValueStore& store, FileSystem& origin, const std::string& secret, uint64_t epoch,
               const Handle& origin_root, uint64_t root_fsid)
    : store_(store),
      clock_(epoch),
      origin_(origin, store, secret, origin_root, root_fsid),
      versions_(runtime, store),
      inspector_(runtime, store, origin_, versions_, clock_),
      intents_(origin_, store),
      listings_(runtime, origin_, inspector_),
      replays_(origin_, inspector_, store, epoch) {}

Verifier Export::note_verifier(Verifier origin) {
  if (std::exchange(origin_verifier_, origin).value_or(origin) != origin) {
    ++origin_restarts_;
    scope_.spawn(look_again(versions_.replace_uncommitted()));
  }
  // While we were away, the origin may have restarted and kept its verifier.
  return Verifier{hash64(pack(origin, clock_.epoch()))};
}

Task<void> Export::look_again(std::vector<Handle> files) {
  const Caller self{own_credential()};
  for (const Handle& file : files) co_await inspector_.lock_and_look(self, file);
}

Task<FileReply> Export::serve(Caller caller, GetattrArgs args) {
  fault_point("serving-getattr");
  const Inspector::AttrResult sight = co_await inspector_.lock_and_look(caller, args.file);
  co_return FileReply{{sight.status}, sight.attributes};
}

Task<AccessReply> Export::serve(Caller caller, AccessArgs args) {
  const Inspector::AttrResult sight = co_await inspector_.lock_and_look(caller, args.file);
  AccessReply reply{{{sight.status}, sight.attributes}};
  if (sight.attributes) reply.granted = sight.attributes->access.value_or(0) & args.wanted;
  co_return reply;
}

Task<LookupReply> Export::serve(Caller caller, LookupArgs args) {
  fault_point("serving-lookup");
  if (const Status fault = check_name(args.name); fault != Status::ok) co_return failure<LookupReply>(fault);
  // The file may go between the two steps, and its name may then lead elsewhere.
  for (int tries = 0; tries < kLookupTries; ++tries) {
    LookupReply reply;
    {
      const FileLocks::Held held = co_await inspector_.locks().shared(caller, args.directory);
      if (!held) co_return failure<LookupReply>(held.status);
      Inspector::AttrResult directory = co_await inspector_.look(caller, args.directory);
      if (!directory.attributes) co_return failure<LookupReply>(directory.status);
      reply = co_await origin_.call(caller, args);
      co_await inspector_.confirm(caller, args.directory, &directory, reply.directory_attributes);
      reply.directory_attributes = directory.attributes;
      reply.attributes.reset();
    }
    if (!reply.ok()) co_return reply;
    const Inspector::AttrResult file = co_await inspector_.lock_and_look(caller, reply.file);
    reply.status = file.status;
    reply.attributes = file.attributes;
    if (file.status != Status::stale) co_return reply;
  }
  co_return failure<LookupReply>(Status::stale);
}

template <OneOf<ReadlinkArgs, ReadArgs, FsstatArgs, FsinfoArgs, PathconfArgs> Args>
Task<typename Args::Reply> Export::serve(Caller caller, Args args) {
  const FileLocks::Held held = co_await inspector_.locks().shared(caller, args.file);
  if (!held) co_return failure<typename Args::Reply>(held.status);
  Inspector::AttrResult sight = co_await inspector_.look(caller, args.file);
  if (!sight.attributes) co_return failure<typename Args::Reply>(sight.status);
  typename Args::Reply reply = co_await origin_.call(caller, args);
  if (OneOf<Args, ReadArgs>) fault_point("serving-read");
  if (reply.ok() && OneOf<Args, ReadArgs>) co_await inspector_.confirm(caller, args.file, &sight, reply.attributes);
  reply.attributes = sight.attributes;
  if constexpr (OneOf<Args, PathconfArgs>) reply.max_name = std::min<uint32_t>(reply.max_name, kMaxNameLength);
  co_return reply;
}

template Task<ReadlinkReply> Export::serve(Caller, ReadlinkArgs);
template Task<ReadReply> Export::serve(Caller, ReadArgs);
template Task<FsstatReply> Export::serve(Caller, FsstatArgs);
template Task<FsinfoReply> Export::serve(Caller, FsinfoArgs);
template Task<PathconfReply> Export::serve(Caller, PathconfArgs);

// Delayed changes will rest on the attributes in this reply. Opening a file to write can move its ctime, as when
// overlayfs copies it up, so they come from a look afterwards.
Task<WriteReply> Export::probe_write(Caller caller, WriteArgs empty, Inspector::AttrResult before) {
  inspector_.expect_change(empty.file, before);
  WriteReply reply = co_await origin_.call(caller, empty);
  if (reply.ok()) reply.verifier = note_verifier(reply.verifier);
  const Inspector::AttrResult after = co_await inspector_.look(caller, empty.file);
  if (!after.attributes) {
    if (after.status != Status::stale) inspector_.expect_nothing(empty.file, before);
    co_return failure<WriteReply>(after.status);
  }
  reply.wcc = {Wcc::Before::of(*after.attributes), after.attributes};
  co_return reply;
}

Task<WriteReply> Export::serve(Caller caller, WriteArgs args) {
  const FileLocks::Held held = co_await inspector_.locks().exclusive(caller, args.file);
  if (!held) co_return failure<WriteReply>(held.status);
  const Inspector::AttrResult before = co_await inspector_.look(caller, args.file);
  if (!before.attributes) co_return failure<WriteReply>(before.status);
  if (args.data.empty()) co_return co_await probe_write(caller, args, before);
  if (const auto ended = co_await replays_.end_run(args.file); !ended)
    co_return failure<WriteReply>(Status::server_fault);

  const uint64_t restarts = origin_restarts_;
  WriteReply reply = co_await origin_.call(caller, args);
  if (reply.ok()) reply.verifier = note_verifier(reply.verifier);
  if (reply.status == Status::access || reply.status == Status::read_only) {
    reply.wcc = {Wcc::Before::of(*before.attributes), before.attributes};
    co_return reply;
  }
  reply.wcc = co_await inspector_.look_after(caller, args.file, before, Versions::Change::content);
  if (reply.stability == Stability::unstable) versions_.set_uncommitted(args.file, true);
  // Some part may have been written, or something earlier lost.
  if (!reply.ok() || origin_restarts_ != restarts) reply.wcc.before.reset();
  co_return reply;
}

Task<CommitReply> Export::serve(Caller caller, CommitArgs args) {
  const Timestamp start = clock_.tick();
  const CommitArgs whole{args.file};
  CommitReply reply = co_await origin_.call(caller, whole);
  if (reply.ok()) {
    reply.verifier = note_verifier(reply.verifier);
    if (!inspector_.changed_since(args.file, start)) versions_.set_uncommitted(args.file, false);
  }
  const Inspector::AttrResult sight = co_await inspector_.lock_and_look(caller, args.file);
  reply.wcc = {.after = sight.attributes};
  co_return reply;
}

Task<link::ReplayReply> Export::serve(Caller caller, link::ReplayArgs args) {
  const uint64_t restarts = origin_restarts_;
  link::ReplayReply reply = co_await replays_.apply(caller, args);
  if (!reply.ok() || (!args.commit && args.extents.empty())) co_return reply;
  reply.verifier = note_verifier(reply.verifier);
  versions_.set_uncommitted(args.file, !args.commit);
  if (origin_restarts_ != restarts) reply.wcc.before.reset();
  co_return reply;
}

}  // namespace tailorfs
