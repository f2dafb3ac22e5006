#include "proxy-client/front/nfs/nfs_front.h"

#include "common/async/race.h"
#include "common/base/hash.h"
#include "common/base/log.h"
#include "common/base/pack.h"
#include "rpc/fs/walk.h"
#include "rpc/link/whole_file.h"
#include "rpc/nfs/mount_protocol.h"
#include "rpc/nfs/nfs_codec.h"
#include "rpc/transport/acceptor.h"
#include "rpc/transport/duplicate_cache.h"

namespace tailorfs {
namespace {

constexpr size_t kMaxConnections = 512;
// The size of WRITE that the kernel is advised to use. It is modest because an urgent call cannot overtake a WRITE that
// is being sent on the link.
constexpr uint32_t kPreferredWrite = 256 * KiB;

class NfsService {
 public:
  using Work = Service::Work;

  NfsService(Runtime& runtime, FileSystem& files, const NfsFrontOptions& options)
      : runtime_(runtime), files_(files), options_(options) {}

  Task<void> serve_connection(std::unique_ptr<Stream> stream) {
    if (const Result<void> admitted = options_.admit(*stream); !admitted)
      co_return refusals_.report(admitted.error().message);
    Channel channel(runtime_, std::move(stream));
    const std::string peer = channel.stream().remote_address().to_string();
    Connection connection(*this, channel);
    const Error why = co_await channel.run(&connection);
    if (why.code == EMSGSIZE || why.code == EPROTO)
      log::warning("closed the NFS connection from {}: {}", peer, why.message);
  }

 private:
  class Connection final : public Service {
   public:
    Connection(NfsService& service, Channel& channel) : service_(service), channel_(channel) {}

    // A READ may wait for the fetch of a whole file of any size, so it ends with its connection.
    Work take(Call call) override {
      const bool reads = call.program == nfs::kProgram && call.procedure == nfs::procedure_of(ReadArgs());
      Work work = service_.take(std::move(call));
      return reads ? Work{while_open(std::move(work.answer)), work.answer_size} : std::move(work);
    }

   private:
    Task<Answer> while_open(Task<Answer> answering) {
      Answer answer;
      Error why;
      co_await ends_before(assign(&answer, std::move(answering)), assign(&why, channel_.closed()));
      co_return answer;
    }

    NfsService& service_;
    Channel& channel_;
  };

  Work take(Call call) {
    if (call.program == mount::kProgram) return {mount::answer(std::move(call), options_.export_path, files_)};
    if (call.program != nfs::kProgram) return Service::refuse(Refusal::no_such_program);
    if (call.version != nfs::kVersion) return Service::refuse(Refusal::no_such_version, nfs::kVersion);
    if (call.procedure == 0) return Service::answer_at_once({});
    if (call.procedure >= nfs::kProcedures) return Service::refuse(Refusal::no_such_procedure);
    Decoder in(call.arguments);
    std::optional<nfs::AnyArgs> args = nfs::decode_args(in, call.procedure);
    if (!args) return Service::refuse(Refusal::garbage_arguments);
    return std::visit([&](auto& each) { return dispatch(call, std::move(each)); }, *args);
  }

  template <class Args>
  Work dispatch(const Call& call, Args args) {
    Caller caller{call.credential.value_or(Credential())};
    if constexpr (NotIdempotent<Args>) {
      // The request's id, by which a resend is recognised. It leaves out the port and the connection, because the
      // kernel may resend on a new connection after this client has restarted.
      const uint64_t seed = hash64(pack(options_.client, call.xid, call.procedure, caller.credential));
      caller.request = {hash128(call.arguments.view(), seed)};
      return {duplicates_.once(caller.request, serve(caller, std::move(args)))};
    }
    size_t size = 0;
    if constexpr (OneOf<Args, ReadArgs>) size = std::min(args.count, kMaxTransfer);
    if constexpr (OneOf<Args, ReaddirArgs>) size = std::min(args.max_bytes, kMaxTransfer);
    return {serve(caller, std::move(args)), size};
  }

  template <class Args>
  Task<Answer> serve(Caller caller, Args args) {
    // kEndOfFile means an append to the cache, so an NFS offset must not equal it. NFSv3 has no status for a time-out
    // either, so that becomes an I/O error.
    if constexpr (OneOf<Args, WriteArgs>) args.offset = std::min(args.offset, link::kEndOfFile - 1);
    typename Args::Reply reply = co_await files_.call(caller, args);
    if (reply.status == Status::timed_out) reply.status = Status::io;
    if constexpr (OneOf<Args, CreateArgs>) {
      // Given no handle, the kernel would look the name up, and could mistake a file that has replaced the new one for
      // it.
      if (reply.ok() && !reply.file) reply.status = Status::stale;
    }
    if constexpr (OneOf<Args, FsinfoArgs>) {
      reply.max_read = reply.preferred_read = reply.max_write = kMaxTransfer;
      reply.preferred_write = kPreferredWrite;
      reply.preferred_readdir = FsinfoReply().preferred_readdir;
    }
    Encoder out;
    nfs::encode_reply(out, args, reply);
    co_return Answer{out.finish()};
  }

  Runtime& runtime_;
  FileSystem& files_;
  const NfsFrontOptions& options_;
  DuplicateCache duplicates_;
  log::Trouble refusals_;
};

}  // namespace

Task<void> serve_nfs(Runtime& runtime, Listener& listener, FileSystem& files, NfsFrontOptions options) {
  NfsService service(runtime, files, options);
  const ConnectionHandler serve = std::bind_front(&NfsService::serve_connection, &service);
  co_await accept_connections(runtime, listener, kMaxConnections, serve);
}

}  // namespace tailorfs
