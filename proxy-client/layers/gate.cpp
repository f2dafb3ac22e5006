#include "proxy-client/layers/gate.h"

#include "common/async/contained.h"
#include "proxy-client/cache/cache_store.h"
#include "rpc/fs/walk.h"
#include "rpc/nfs/nfs_codec.h"

namespace tailorfs {
namespace {

constexpr uint32_t kRightsToChange = may::modify | may::extend | may::remove;

// Operations that are harmless to cancel and to repeat.
template <class Args>
concept OnlyReads = !Change<Args> && !OneOf<Args, CommitArgs>;

}  // namespace

Gate::Gate(Parts parts, const ClientOptions& options)
    : parts_(parts),
      on_access_(options.on_access),
      on_lost_write_(options.on_lost_write),
      memory_(parts.store.load<Memory>(kLastWelcomeKey)) {
  if (options.offline == Offline::read) outages_ = std::make_unique<OutageWatch>(parts.runtime, parts.link);
}

void Gate::welcome(const link::HelloReply& welcome) {
  memory_ = Memory{welcome.root, welcome.terms.model, welcome.terms.identity, welcome.terms.read_only};
  parts_.store.put(std::string(kLastWelcomeKey), pack(*memory_));
  welcomed_ = true;
}

std::optional<Handle> Gate::last_root() const { return memory_ ? std::optional(memory_->root) : std::nullopt; }

Task<Credential> Gate::identity_of(Credential caller) {
  co_await parts_.link.root();
  co_return memory_.value().identity.map(caller);
}

Task<Handle> Gate::root() {
  return outages_ ? outages_->retry_in_outage([this] { return find_root(); }) : parts_.files.root();
}

Task<Handle> Gate::find_root() {
  if (memory_ && is_offline()) co_return memory_->root;
  co_return co_await parts_.files.root();
}

Task<FileReply> Gate::getattr(Caller caller, Handle file, Use use) { return serve(caller, GetattrArgs{file}, use); }

Task<LookupReply> Gate::lookup(Caller caller, LookupArgs args, Use use) { return serve(caller, std::move(args), use); }

Task<OpenedCopy> Gate::open_copy(Caller caller, Handle file, bool truncates) {
  caller.credential = co_await identity_of(caller.credential);
  if (truncates && memory_.value().read_only) co_return OpenedCopy{Status::read_only};
  Task<OpenedCopy> opening = contained(parts_.files.open_copy(caller, file, truncates), {Status::server_fault});
  co_return co_await opening;
}

template <class Args>
Task<typename Args::Reply> Gate::serve(Caller caller, Args args, Use use) {
  const Instant start = parts_.runtime.now();
  const uint32_t procedure = nfs::procedure_of(args);
  AccessRecord access{.uid = caller.credential.uid};
  if (on_access_) access.paths = paths_in(args);  // Afterwards a name may be gone.

  const auto attempt = [&] {
    return contained(admit(caller, args, use), failure<typename Args::Reply>(Status::server_fault));
  };
  Task<typename Args::Reply> answering = OnlyReads<Args> && outages_ ? outages_->retry_in_outage(attempt) : attempt();
  typename Args::Reply reply = co_await answering;

  if constexpr (OneOf<Args, ReadArgs>) bytes_read_ += access.bytes = reply.data.size();
  if constexpr (OneOf<Args, WriteArgs>) bytes_written_ += access.bytes = reply.ok() ? reply.count : 0;
  if constexpr (OneOf<Args, WriteArgs, CommitArgs>) {
    // What a COMMIT of delayed writes or of a whole copy fails on stays, as a conflict if need be.
    const bool is_kept = OneOf<Args, CommitArgs> && (has_lost(args.file) || holds_whole_files());
    if (!reply.ok() && !is_kept) note_lost_write(args.file, reply.status);
  }
  access.status = reply.status;
  access.time = parts_.runtime.now() - start;
  counts_[procedure].add(access.status, access.time);
  if (on_access_) {
    access.operation = nfs::procedure_name(procedure);
    on_access_(access);
  }
  co_return reply;
}

#define TAILORFS_INSTANTIATE_GATE(Args) template Task<Args::Reply> Gate::serve(Caller, Args, Use);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE_GATE)

template <class Args>
Task<typename Args::Reply> Gate::admit(Caller caller, Args args, Use use) {
  const bool offline = OnlyReads<Args> && memory_ && is_offline();
  if (!welcomed_ && !offline) co_await parts_.link.root();
  if (Change<Args> && memory_.value().read_only) co_return failure<typename Args::Reply>(Status::read_only);
  caller.credential = memory_.value().identity.map(caller.credential);

  // Neither a mount nor `find` goes on without these, and they say nothing of any file.
  if constexpr (OneOf<Args, FsstatArgs, FsinfoArgs, PathconfArgs>) {
    if (offline) {
      const FileReply file = co_await parts_.files.getattr(caller, args.file, Use::browse);
      co_return typename Args::Reply{file};
    }
  }
  typename Args::Reply reply = co_await pass_on(caller, std::move(args), use);
  if constexpr (OneOf<Args, AccessArgs>) {
    if (memory_.value().read_only) reply.granted &= ~kRightsToChange;
  }
  co_return reply;
}

template <class Args>
Task<typename Args::Reply> Gate::pass_on(Caller caller, Args args, [[maybe_unused]] Use use) {
  if constexpr (OneOf<Args, GetattrArgs>) {
    return parts_.files.getattr(caller, args.file, use);
  } else if constexpr (OneOf<Args, LookupArgs>) {
    return parts_.files.lookup(caller, std::move(args), use);
  } else {
    return parts_.files.call(caller, std::move(args));
  }
}

void Gate::note_lost_write(const Handle& file, Status why) {
  if (on_lost_write_) on_lost_write_(path_of(file), why);
}

std::string Gate::path_of(const Handle& file) {
  const std::string path = parts_.metadata.path_of(file);
  if (!path.empty()) return "/" + path;
  return file == last_root() ? "/" : "?";
}

template <class Args>
std::vector<std::string> Gate::paths_in(const Args& args) {
  std::vector<std::string> paths;
  if constexpr (requires { args.file; }) paths.push_back(path_of(args.file));
  if constexpr (OneOf<Args, ReaddirArgs>) paths.push_back(path_of(args.directory));
  for_each_name(args, [&](const Handle& directory, const std::string& name) {
    const std::string folder = path_of(directory);
    paths.push_back(folder + (folder == "/" ? "" : "/") + name);
  });
  return paths;
}

void Gate::report(ClientStatus& status) const {
  status.operations = counts_;
  status.bytes_read = bytes_read_;
  status.bytes_written = bytes_written_;
  status.is_offline = outages_ && (is_offline() || parts_.link.is_down());
  if (!memory_) return;
  status.last_terms = {.model = memory_->model, .identity = memory_->identity, .read_only = memory_->read_only};
}

}  // namespace tailorfs
