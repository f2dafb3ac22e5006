#include "proxy-server/origin/nfs_mount.h"

#include <cerrno>

#include "rpc/nfs/mount_protocol.h"
#include "rpc/nfs/nfs_codec.h"

namespace tailorfs {
namespace {

constexpr Duration kSetupLimit = 15s;
// Long, because a server whose threads all wait for its disk does not answer a ping either.
constexpr Duration kOriginSilence = 30s;
constexpr Duration kFirstPause = 50ms;
constexpr Duration kLongestPause = 2s;

constexpr std::string_view kIsItRunning = "check that an NFSv3 server runs there, on TCP, and that its ports are open";
constexpr std::string_view kIsItAllowed =
    "export the path to this host, and either run as root or give the export the option 'insecure'";

Task<void> move_messages(Channel* channel) { std::ignore = co_await channel->run(nullptr); }

std::unique_ptr<Timer> limit_setup(Runtime& runtime, Channel& channel) {
  return runtime.after(kSetupLimit, [&channel] {
    channel.close({ETIMEDOUT, fmt::format("no answer from {} for {:g} s", channel.stream().remote_address().to_string(),
                                          to_seconds(kSetupLimit))});
  });
}

bool is_denial(const Error& error) { return error.code == EACCES || error.code == EPERM; }

// Zero is no limit that a server can mean.
uint32_t usable_size(uint32_t limit) { return limit == 0 ? 8 * KiB : std::min(limit, kMaxTransfer); }

}  // namespace

NfsConnection::NfsConnection(Runtime& runtime, std::unique_ptr<Stream> stream)
    : channel(runtime, std::move(stream)), salt(runtime.random()) {
  tasks.spawn(move_messages(&channel));
}

Error OriginMount::explain(const Error& cause, std::string_view advice) const {
  return {cause.code, fmt::format("NFS server {}: {}; {}", url_.host, cause.message, advice)};
}

Task<Result<OriginMount::Connection>> OriginMount::dial(uint16_t port) {
  const Address address{url_.host, port};
  // Reserved ports are few, and rpcbind does not ask for one.
  const SourcePort source = port == mount::kRpcbindPort ? SourcePort::any : SourcePort::reserved_if_allowed;
  Result<std::unique_ptr<Stream>> stream = co_await network_.connect(address, source);
  if (!stream) co_return stream.error();
  co_return std::make_shared<NfsConnection>(runtime_, std::move(*stream));
}

// Without a port, rpcbind is asked each time, because a server that restarts may get another.
Task<Result<OriginMount::Connection>> OriginMount::reach(uint32_t program, uint32_t version, uint16_t port) {
  if (port == 0) {
    constexpr std::string_view kAdvice = "start rpcbind there, or add ?nfsport=N&mountport=N to the URL";
    const Result<Connection> rpcbind = co_await dial(mount::kRpcbindPort);
    if (!rpcbind) co_return explain(rpcbind.error(), kAdvice);
    const auto deadline = limit_setup(runtime_, (*rpcbind)->channel);
    const Result<uint16_t> found = co_await mount::find_port((*rpcbind)->channel, program, version);
    if (!found) co_return explain(found.error(), found.error().code == ENOENT ? kIsItRunning : kAdvice);
    port = *found;
  }
  Result<Connection> connection = co_await dial(port);
  if (!connection) co_return explain(connection.error(), kIsItRunning);
  co_return connection;
}

Task<Result<Handle>> OriginMount::request_root() {
  const Result<Connection> daemon = co_await reach(mount::kProgram, mount::kVersion, url_.mount_port);
  if (!daemon) co_return daemon.error();
  const auto deadline = limit_setup(runtime_, (*daemon)->channel);
  Result<Handle> root = co_await mount::request_root((*daemon)->channel, own_credential(), url_.path);
  if (root) co_return root;
  const Error& error = root.error();
  // nfs-ganesha also denies a path that does not exist.
  if (is_denial(error)) co_return explain(error, fmt::format("check that the directory exists, {}", kIsItAllowed));
  const bool bad_path = error.code == ENOENT || error.code == ENOTDIR || error.code == ENAMETOOLONG;
  co_return explain(error, bad_path ? "name a directory that 'showmount -e' lists" : "check its mount daemon's port");
}

Task<Result<FsinfoReply>> OriginMount::request_limits(Channel& channel) {
  const auto deadline = limit_setup(runtime_, channel);
  const FsinfoArgs args{root_};
  const CallHeader header{nfs::kProgram, nfs::kVersion, nfs::procedure_of(args), own_credential()};
  while (true) {
    Encoder out;
    nfs::encode_args(out, args);
    const Result<Bytes> results = co_await channel.call(header, out.finish());
    if (!results) co_return results.error();
    Decoder in(*results);
    FsinfoReply reply = nfs::decode_reply(in, args);
    if (!in.ok()) co_return Error{EPROTO, "its answer to FSINFO cannot be read"};
    if (reply.ok()) co_return reply;
    if (reply.status != Status::jukebox) co_return system_error("cannot use " + url_.path, to_errno(reply.status));
    co_await runtime_.sleep(kFirstPause);
  }
}

// A server that is starting may call every handle stale until it has read its exports. So no call goes to it before
// it has accepted the root's.
Task<Result<void>> OriginMount::connect() {
  const Result<Connection> reached = co_await reach(nfs::kProgram, nfs::kVersion, url_.nfs_port);
  if (!reached) co_return reached.error();
  NfsConnection& connection = **reached;
  const Result<FsinfoReply> limits = co_await request_limits(connection.channel);
  if (!limits && limits.error().code == ESTALE) {
    co_return explain(limits.error(), "export it again, or restart the proxy server if it was replaced");
  }
  if (!limits) co_return explain(limits.error(), is_denial(limits.error()) ? kIsItAllowed : kIsItRunning);
  connection.max_read = usable_size(limits->max_read);
  connection.max_write = usable_size(limits->max_write);
  connection.tasks.spawn(connection.channel.watch({nfs::kProgram, nfs::kVersion}, kOriginSilence));
  current_ = *reached;
  connected_.notify_all();
  co_return {};
}

// Such a server fails a mount in many ways, since it needs neither rpcbind nor a mount daemon. So it is asked itself.
Task<bool> OriginMount::has_only_nfs4(Error failure) {
  constexpr uint16_t kStandardPort = 2049;
  constexpr uint32_t kNfs4 = 4;
  Result<Connection> server = Error();
  if (url_.nfs_port != 0 || failure.code != ETIMEDOUT) server = co_await reach(nfs::kProgram, kNfs4, url_.nfs_port);
  if (url_.nfs_port == 0 && !server) server = co_await dial(kStandardPort);
  if (!server) co_return false;
  Channel& channel = (*server)->channel;
  const auto deadline = limit_setup(runtime_, channel);
  const CallHeader ping4{nfs::kProgram, kNfs4};
  const CallHeader ping3{nfs::kProgram, nfs::kVersion};
  const Result<Bytes> as_nfs4 = co_await channel.call(ping4, Payload());
  const Result<Bytes> as_nfs3 = co_await channel.call(ping3, Payload());
  co_return as_nfs4 && !as_nfs3 && as_nfs3.error().code == EPROTO;
}

Task<Result<void>> OriginMount::mount() {
  const Result<Handle> root = co_await request_root();
  if (root) root_ = *root;
  Result<void> connected = root ? Result<void>() : root.error();
  if (connected) connected = co_await connect();
  if (connected) {
    upkeep_.spawn(stay_connected());
  } else if (const bool lacks_nfs3 = co_await has_only_nfs4(connected.error()); lacks_nfs3) {
    connected = explain({EPROTONOSUPPORT, "it serves NFSv4, and NFSv3 is missing"},
                        "turn NFSv3 on there, or mount it on this machine with `mount -t nfs4` and set server.export "
                        "to that directory");
  }
  co_return connected;
}

Task<void> OriginMount::stay_connected() {
  for (Duration pause = 0s;;) {
    const Instant since = runtime_.now();
    const Error why = co_await current_->channel.closed();
    // Servers close idle connections, so this alone is no trouble.
    log::debug("NFS server {}: {}", url_.host, why.message);
    // A server that drops each connection at once is not pressed.
    if (runtime_.now() - since > kLongestPause) pause = 0s;
    while (true) {
      co_await runtime_.sleep(pause);
      pause = std::clamp(2 * pause, kFirstPause, kLongestPause);
      const Result<void> connected = co_await connect();
      if (connected) break;
      trouble_.report(connected.error().message + " (calls wait meanwhile)");
    }
    trouble_.clear(fmt::format("NFS server {} answers again", url_.host));
  }
}

Task<OriginMount::Connection> OriginMount::connection() {
  while (!current_->channel.is_open()) co_await connected_.wait();
  co_return current_;
}

}  // namespace tailorfs
