// The two ends at which we speak NFSv3 and MOUNT with software that is not ours.
#include "common/base/pack.h"
#include "proxy-client/front/nfs/nfs_front.h"
#include "proxy-server/origin/nfs_origin.h"
#include "rpc/fs/walk.h"
#include "rpc/link/link_codec.h"
#include "rpc/nfs/mount_protocol.h"
#include "rpc/transport/record.h"
#include "test/fuzz/input.h"
#include "test/fuzz/targets.h"
#include "test/sim/world/memory_network.h"

namespace tailorfs::fuzz {
namespace {

// Checks that each call can go on over the link. Every name is a directory.
class Sink final : public FileSystemOf<Sink> {
 public:
  Task<Handle> root() override { co_return Handle::copy_of("root"); }

  template <class Args>
  Task<typename Args::Reply> serve(Caller /*caller*/, Args args) {
    Decoder in(encoded([&](Encoder& out) { link::encode_args(out, args); }));
    check(nfs::decode_args(in, nfs::procedure_of(args)).has_value(), "a call that the front takes can be passed on");
    typename Args::Reply reply;
    if constexpr (requires { reply.attributes; }) reply.attributes = Attributes{.type = FileType::directory};
    co_return reply;
  }
};

// An rpcbind, mount daemon and NFS server on one port, which answers from a script. After that its answers are empty.
class ScriptedServer final : public Service {
 public:
  static constexpr uint16_t kPort = mount::kRpcbindPort;

  ScriptedServer(Runtime& runtime, Network& network, Input script)
      : runtime_(runtime), listener_(std::move(*network.listen({"", kPort}))), script_(script) {
    scope_.spawn(accept_forever());
  }

  Work take(Call /*call*/) override {
    const Bytes results = answered_ < opening.size() ? opening[answered_++] : Bytes::copy_of(script_.part(4));
    return answer_at_once({{results}});
  }

  std::vector<Bytes> opening;  // Answers that come before the script's.

 private:
  Task<void> accept_forever() {
    while (true) {
      std::unique_ptr<Stream> stream = co_await listener_->accept();
      scope_.spawn(converse(std::move(stream)));
    }
  }
  Task<void> converse(std::unique_ptr<Stream> stream) {
    Channel channel(runtime_, std::move(stream));
    co_await channel.run(this);
  }

  Runtime& runtime_;
  std::unique_ptr<Listener> listener_;
  Input script_;
  size_t answered_ = 0;
  Scope scope_;
};

// To GETPORT, MNT, GETPORT and FSINFO. Transfers are tiny, so that they are split.
std::vector<Bytes> good_opening() {
  const Bytes port(pack(uint32_t{ScriptedServer::kPort}));
  FsinfoReply limits;
  limits.max_read = limits.max_write = 8;
  return {port, Bytes(pack(uint32_t{0}, std::string("root"), uint32_t{0})), port,
          encoded([&](Encoder& out) { nfs::encode_reply(out, FsinfoArgs(), limits); })};
}

template <class Args>
void check_relayed(const Args& args, const typename Args::Reply& reply) {
  check(reply.status != Status::timed_out && (NotIdempotent<Args> || reply.status != Status::interrupted),
        "an origin cannot give a status that is only ours");
  if constexpr (OneOf<Args, ReadArgs>) {
    const size_t asked = std::min(args.count, kMaxTransfer);
    check(!reply.ok() || reply.data.size() == asked || (reply.data.size() < asked && reply.eof),
          "a READ gives what was asked, unless the file ends");
  }
  if constexpr (OneOf<Args, WriteArgs>) {
    check(!reply.ok() || args.data.empty() ||
              (reply.count > 0 && reply.count <= args.data.size() && reply.stability >= args.stability),
          "a WRITE that succeeds has written something, as stably as was asked");
  }
  Decoder in(encoded([&](Encoder& out) { link::encode_reply(out, args, reply); }));
  std::ignore = link::decode_reply(in, args);
  check(in.ok() || reply.status == Status::interrupted, "an origin's reply can be passed on");
}

}  // namespace

// One record, for the NFS port.
void nfs_calls(std::string_view bytes) {
  const Bytes record = Bytes::copy_of(bytes);
  const auto message = decode_message(record);
  if (std::holds_alternative<ReceivedAnswer>(message)) return;

  sim::VirtualRuntime runtime(1);
  sim::MemoryNetwork network(runtime, {});
  const auto listener = std::move(*network.host("client").listen({"", 2049}));
  Sink files;
  Scope front;
  front.spawn(serve_nfs(runtime, *listener, files,
                        {.export_path = "/s", .admit = [](const Stream&) { return Result<void>(); }}));
  const auto stream = std::move(*finish(runtime, network.host("kernel").connect(listener->address(), SourcePort::any)));
  std::ignore = finish(runtime, stream->write(Payload{record_mark(record.size()), record}));

  uint64_t received = 0;
  RecordReader reader(*stream, &received);
  const Result<Bytes> answer = finish(runtime, reader.next());
  check(!answer == std::holds_alternative<NotRpc>(message),
        "a call is answered, and anything else ends the connection");
  if (answer)
    check(std::get<ReceivedAnswer>(decode_message(*answer)).xid == Unpacker(bytes).next<uint32_t>(),
          "the XID comes back");
}

// The number of a procedure and its arguments, and then the answers. For NULL, those start with the mount's.
void origin_replies(std::string_view bytes) {
  Input input(bytes);
  const uint32_t procedure = input.byte();
  Decoder in(Bytes::copy_of(input.part(4)));
  const std::optional<nfs::AnyArgs> args = nfs::decode_args(in, procedure);
  if (!args && procedure != 0) return;

  sim::VirtualRuntime runtime(1);
  sim::MemoryNetwork network(runtime, {});
  ScriptedServer server(runtime, network.host("filer"), input);
  if (args) server.opening = good_opening();
  const auto origin =
      finish(runtime, open_nfs_origin(runtime, network.host("server"), *NfsUrl::parse("nfs://filer/e")));
  if (!args) return check(origin || !origin.error().message.empty(), "a mount that fails says why");
  std::visit([&](const auto& each) { check_relayed(each, finish(runtime, (*origin)->call(Caller(), each))); }, *args);
}

}  // namespace tailorfs::fuzz
