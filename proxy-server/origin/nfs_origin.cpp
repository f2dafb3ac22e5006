#include "proxy-server/origin/nfs_origin.h"

#include <cerrno>

#include "proxy-server/origin/nfs_mount.h"
#include "proxy-server/origin/screen.h"
#include "rpc/nfs/nfs_codec.h"

namespace tailorfs {
namespace {

constexpr uint64_t kCallsInFlight = 64;
constexpr uint64_t kBackgroundCallsInFlight = 48;
// A server may drop a call and still answer pings.
constexpr Duration kFirstResendPause = 250ms;
constexpr Duration kFirstPatience = 60s;
constexpr Duration kLongestPatience = 1h;
constexpr Duration kFirstJukeboxPause = 10ms;
constexpr Duration kLongestJukeboxPause = 1s;

// Calls that change nothing and cost the server little, so that they can be sent again soon. nfs-ganesha drops a call
// on a removed file if ext4 is just reusing its inode. Such a call is nearly always one of these, since we look at a
// file before we use it.
template <class Args>
concept Question = OneOf<Args, GetattrArgs, AccessArgs, LookupArgs, ReadlinkArgs, FsstatArgs, FsinfoArgs, PathconfArgs>;

// Cuts a transfer down to what the server takes in one call.
template <class Args>
Args fitted(Args args, const NfsConnection& connection) {
  if constexpr (OneOf<Args, ReadArgs>) args.count = std::min(args.count, connection.max_read);
  if constexpr (OneOf<Args, WriteArgs>) args.data = args.data.slice(0, connection.max_write);
  if constexpr (OneOf<Args, ReaddirArgs>) args.max_bytes = std::min(args.max_bytes, kMaxTransfer);
  return args;
}

class NfsOrigin final : public FileSystemOf<NfsOrigin> {
 public:
  NfsOrigin(Runtime& runtime, Network& network, NfsUrl url)
      : runtime_(runtime), mount_(runtime, network, std::move(url)) {}

  Task<Result<void>> mount() { return mount_.mount(); }
  Task<Handle> root() override { co_return mount_.root(); }

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    if (const Status status = screen(args); status != Status::ok) co_return failure<typename Args::Reply>(status);
    co_return co_await exchange(caller, std::move(args));
  }

  // The reply has the attributes of the first piece: if the file changes between pieces, they soon prove out of date,
  // whereas later ones would vouch for old data.
  Task<ReadReply> serve(Caller caller, ReadArgs args) {
    args.count = std::min(args.count, kMaxTransfer);
    ReadReply whole;
    Payload pieces;
    do {
      ReadReply piece = co_await exchange(caller, args);
      if (!piece.ok()) co_return piece;
      const size_t size = piece.data.size();
      whole.eof = piece.eof || (size < args.count && piece.attributes && args.offset + size >= piece.attributes->size);
      if (size > args.count || (size == 0 && args.count > 0 && !whole.eof)) {
        co_return failure<ReadReply>(complain("READ", "the answer has the wrong amount of data"));
      }
      if (pieces.empty()) whole.attributes = piece.attributes;
      pieces.push_back(std::move(piece.data));
      args.offset += size;
      args.count -= size;
    } while (args.count > 0 && !whole.eof);
    whole.data = flatten(pieces);
    co_return whole;
  }

  // The reply has the verifier of the first piece, which no COMMIT matches if any piece may have been lost.
  Task<WriteReply> serve(Caller caller, WriteArgs args) {
    WriteReply whole = co_await write_piece(caller, args);
    for (WriteArgs rest = args; whole.ok() && whole.count < args.data.size();) {
      rest.offset = args.offset + whole.count;
      rest.data = args.data.slice(whole.count);
      const WriteReply piece = co_await write_piece(caller, rest);
      whole.wcc = {.after = piece.wcc.after};
      if (!piece.ok()) break;  // The caller meets the failure when it sends the rest.
      whole.count += piece.count;
      whole.stability = std::min(whole.stability, piece.stability);
    }
    co_return whole;
  }

 private:
  struct Slot {
    Semaphore::Permit background;
    Semaphore::Permit any;
  };

  Task<WriteReply> write_piece(Caller caller, WriteArgs args) {
    WriteReply reply = co_await exchange(caller, args);
    if (reply.ok() && !args.data.empty() && (reply.count == 0 || reply.stability < args.stability)) {
      reply.status = complain("WRITE", "the server did less than it must");
    }
    co_return reply;
  }

  // Sends one call until it has an answer, or until sending it again is unsafe.
  template <class Args>
  Task<typename Args::Reply> exchange(Caller caller, Args args) {
    using R = typename Args::Reply;
    const CallHeader header{nfs::kProgram, nfs::kVersion, nfs::procedure_of(args), caller.credential};
    Duration patience = kFirstPatience;
    for (Duration pause = kFirstJukeboxPause;;) {
      Slot slot = co_await take_slot(caller.priority);
      const OriginMount::Connection connection = co_await mount_.connection();
      const Args sent = fitted(args, *connection);
      Encoder out;
      nfs::encode_args(out, sent);
      const Result<Bytes> results =
          co_await send<Args>(connection->channel, header, out.finish(), caller.priority, patience);
      slot = {};

      if (!results && results.error().code == ECONNRESET) {
        if constexpr (!NotIdempotent<Args>) continue;
        std::ignore = co_await mount_.connection();
        co_return failure<R>(Status::interrupted);
      }
      const std::string_view name = nfs::procedure_name(header.procedure);
      if (!results && results.error().code == EACCES) co_return failure<R>(Status::access);
      if (!results) co_return failure<R>(complain(name, results.error().message));

      Decoder in(*results);
      R reply = nfs::decode_reply(in, sent);
      if (!in.ok()) {
        const Status status = complain(name, "the answer cannot be read");
        co_return failure<R>(NotIdempotent<Args> ? Status::interrupted : status);
      }
      if constexpr (OneOf<Args, WriteArgs, CommitArgs>) {
        reply.verifier = Verifier{static_cast<uint64_t>(reply.verifier) ^ connection->salt};
      }
      if (reply.status != Status::jukebox) co_return reply;
      co_await runtime_.sleep(pause);
      pause = std::min(2 * pause, kLongestJukeboxPause);
    }
  }

  // Background work leaves some room for applications that wait.
  Task<Slot> take_slot(Priority priority) {
    Slot slot;
    if (priority == Priority::background) slot.background = co_await background_slots_.acquire();
    slot.any = co_await slots_.acquire();
    co_return slot;
  }

  // Gives the connection up after `patience`, and doubles that, so that a call that is merely slow ends some time.
  template <class Args>
  Task<Result<Bytes>> send(Channel& channel, CallHeader header, Payload arguments, Priority priority,
                           Duration& patience) {
    const auto timer = runtime_.after(patience, [&] {
      channel.close({ETIMEDOUT, fmt::format("a call had no answer for {:g} s", to_seconds(patience))});
      patience = std::min(2 * patience, kLongestPatience);
    });
    if constexpr (Question<Args>)
      co_return co_await channel.insist(header, std::move(arguments), priority, kFirstResendPause);
    co_return co_await channel.call(header, std::move(arguments), priority);
  }

  Status complain(std::string_view procedure, std::string_view problem) {
    trouble_.report(fmt::format("{} failed at the NFS server: {}; see that server's log", procedure, problem));
    return Status::io;
  }

  Runtime& runtime_;
  OriginMount mount_;
  Semaphore slots_{kCallsInFlight};
  Semaphore background_slots_{kBackgroundCallsInFlight};
  log::Trouble trouble_;
};

}  // namespace

Task<Result<std::unique_ptr<FileSystem>>> open_nfs_origin(Runtime& runtime, Network& network, NfsUrl url) {
  auto origin = std::make_unique<NfsOrigin>(runtime, network, std::move(url));
  if (const Result<void> mounted = co_await origin->mount(); !mounted) co_return mounted.error();
  co_return std::unique_ptr<FileSystem>(std::move(origin));
}

}  // namespace tailorfs
