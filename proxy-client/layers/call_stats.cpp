#include "proxy-client/layers/call_stats.h"

#include "rpc/fs/walk.h"
#include "rpc/nfs/nfs_codec.h"

namespace tailorfs {
namespace {

constexpr Duration kWaitTick = 100ms;

template <class Args>
CallLabel label_of(const Caller& caller, const Args& args, uint32_t procedure) {
  const WaitCause usual = Change<Args> ? WaitCause::changes : WaitCause::reads;
  CallLabel label{nfs::procedure_name(procedure), OneOf<Args, CommitArgs> ? WaitCause::syncs : usual,
                  caller.credential.uid, nullptr};
  for_each_name(args, [&](const Handle& directory, const std::string& name) {
    if (label.file == nullptr) std::tie(label.file, label.name) = std::pair(&directory, std::string_view(name));
  });
  for_each_handle(args, [&](const Handle& file) { label.file = label.file == nullptr ? &file : label.file; });
  return label;
}

void count_call(ProgramCall& call, HitCount& count) { ++(call.has_waited_for_server() ? count.misses : count.hits); }

}  // namespace

CallStats::CallStats(Runtime& runtime, Link& link, MetadataCache& metadata, IdentityLayer& identity, ClientLocks& locks,
                     const ClientOptions& options)
    : runtime_(runtime),
      metadata_(metadata),
      below_(identity),
      locks_(locks),
      on_access_(options.on_access),
      notes_lost_writes_(options.notes_lost_writes),
      board_(runtime, kWaitTick),
      call_parts_{runtime, link, board_, std::bind_front(&CallStats::path_of, this)} {}

Task<FileReply> CallStats::getattr(Caller caller, Handle file, Use use) {
  return serve(caller, GetattrArgs{file}, use);
}

Task<LookupReply> CallStats::lookup(Caller caller, LookupArgs args, Use use) {
  return serve(caller, std::move(args), use);
}

Task<OpenedCopy> CallStats::open_copy(Caller caller, Handle file, bool truncates) {
  ProgramCall call(call_parts_, {"open", WaitCause::reads, caller.credential.uid, &file});
  const OpenedCopy opened = co_await below_.open_copy(caller, file, truncates);
  count_call(call, data_calls_);
  co_return opened;
}

Task<void> CallStats::attend(CallLabel label, Task<void> work) {
  ProgramCall call(call_parts_, label);
  co_await work;
  if (label.is_about_data) count_call(call, data_calls_);
}

Task<link::Empty> CallStats::serve(link::WaitsArgs news) {
  call_parts_.link.note(news);
  board_.review();
  co_return link::Empty();
}

template <class Args>
Task<typename Args::Reply> CallStats::serve(Caller caller, Args args, Use use, bool is_awaited) {
  const Instant start = runtime_.now();
  const uint32_t procedure = nfs::procedure_of(args);
  AccessRecord access{.uid = caller.credential.uid};
  if (on_access_) access.paths = paths_in(args);  // Afterwards a name may be gone.

  ProgramCall call(call_parts_, label_of(caller, args, procedure), is_awaited);
  Task<typename Args::Reply> answering = below_.serve(caller, args, use);
  typename Args::Reply reply = co_await answering;
  count_call(call, OneOf<Args, ReadArgs, WriteArgs, CommitArgs> ? data_calls_ : metadata_calls_);

  if constexpr (OneOf<Args, ReadArgs>) bytes_read_ += access.bytes = reply.data.size();
  if constexpr (OneOf<Args, WriteArgs>) bytes_written_ += access.bytes = reply.ok() ? reply.count : 0;
  if constexpr (OneOf<Args, WriteArgs, CommitArgs>) {
    // What a COMMIT of delayed writes or of a whole copy fails on stays, as a conflict if need be.
    const bool is_kept =
        OneOf<Args, CommitArgs> && (errors().has_fence(args.file) || opens_copies() || syncs_at_origin());
    // A COMMIT stands for the writes of every user.
    const auto writer = OneOf<Args, WriteArgs> ? std::optional(caller.credential.uid) : std::nullopt;
    if (!reply.ok() && !is_kept) note_lost(args.file, reply.status, writer);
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

#define TAILORFS_INSTANTIATE_STATS(Args) template Task<Args::Reply> CallStats::serve(Caller, Args, Use, bool);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE_STATS)

void CallStats::note_lost_write(const Handle& file, Status why) { note_lost(file, why, std::nullopt); }

void CallStats::note_lost(const Handle& file, Status why, std::optional<uint32_t> writer) {
  if (notes_lost_writes_)
    errors().note_unreported(fmt::format("a write to {} failed ({})", path_of(file), describe(why)), writer);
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
  status.waits = {board_.report(), metadata_calls_, data_calls_};
  status.bytes_read = bytes_read_;
  status.bytes_written = bytes_written_;
}

}  // namespace tailorfs
