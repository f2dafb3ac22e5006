#include "proxy-client/layers/call_stats.h"

#include "rpc/fs/walk.h"
#include "rpc/nfs/nfs_codec.h"

namespace tailorfs {

CallStats::CallStats(Runtime& runtime, MetadataCache& metadata, IdentityLayer& identity, const ClientOptions& options)
    : runtime_(runtime),
      metadata_(metadata),
      below_(identity),
      on_access_(options.on_access),
      notes_lost_writes_(options.notes_lost_writes) {}

Task<FileReply> CallStats::getattr(Caller caller, Handle file, Use use) {
  return serve(caller, GetattrArgs{file}, use);
}

Task<LookupReply> CallStats::lookup(Caller caller, LookupArgs args, Use use) {
  return serve(caller, std::move(args), use);
}

template <class Args>
Task<typename Args::Reply> CallStats::serve(Caller caller, Args args, Use use) {
  const Instant start = runtime_.now();
  const uint32_t procedure = nfs::procedure_of(args);
  AccessRecord access{.uid = caller.credential.uid};
  if (on_access_) access.paths = paths_in(args);  // Afterwards a name may be gone.

  Task<typename Args::Reply> answering = below_.serve(caller, args, use);
  typename Args::Reply reply = co_await answering;

  if constexpr (OneOf<Args, ReadArgs>) bytes_read_ += access.bytes = reply.data.size();
  if constexpr (OneOf<Args, WriteArgs>) bytes_written_ += access.bytes = reply.ok() ? reply.count : 0;
  if constexpr (OneOf<Args, WriteArgs, CommitArgs>) {
    // What a COMMIT of delayed writes or of a whole copy fails on stays, as a conflict if need be.
    const bool is_kept =
        OneOf<Args, CommitArgs> && (errors().has_fence(args.file) || opens_copies() || syncs_at_origin());
    if (!reply.ok() && !is_kept) note_lost_write(args.file, reply.status);
  }
  access.status = reply.status;
  access.time = runtime_.now() - start;
  counts_[procedure].add(access.status, access.time);
  if (on_access_) {
    access.operation = nfs::procedure_name(procedure);
    on_access_(access);
  }
  co_return reply;
}

#define TAILORFS_INSTANTIATE_STATS(Args) template Task<Args::Reply> CallStats::serve(Caller, Args, Use);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE_STATS)

void CallStats::note_lost_write(const Handle& file, Status why) {
  if (notes_lost_writes_)
    errors().note_unreported(fmt::format("a write to {} failed ({})", path_of(file), describe(why)));
}

std::string CallStats::path_of(const Handle& file) {
  const std::string path = metadata_.path_of(file);
  if (!path.empty()) return "/" + path;
  return file == below_.last_root() ? "/" : "?";
}

template <class Args>
std::vector<std::string> CallStats::paths_in(const Args& args) {
  std::vector<std::string> paths;
  if constexpr (requires { args.file; }) paths.push_back(path_of(args.file));
  if constexpr (OneOf<Args, ReaddirArgs>) paths.push_back(path_of(args.directory));
  for_each_name(args, [&](const Handle& directory, const std::string& name) {
    const std::string folder = path_of(directory);
    paths.push_back(folder + (folder == "/" ? "" : "/") + name);
  });
  return paths;
}

void CallStats::report(ClientStatus& status) const {
  status.operations = counts_;
  status.bytes_read = bytes_read_;
  status.bytes_written = bytes_written_;
}

}  // namespace tailorfs
