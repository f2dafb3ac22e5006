#include "proxy-server/origin/nfs_origin.h"

#include <deque>
#include <filesystem>
#include <map>
#include <set>

#include "common/base/pack.h"
#include "common/net/tcp_network.h"
#include "common/storage/local_disk.h"
#include "proxy-server/origin/directory_origin.h"
#include "rpc/fs/walk.h"
#include "rpc/nfs/mount_protocol.h"
#include "rpc/nfs/nfs_codec.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

constexpr uint32_t kRpcbind = 100000;

enum class Fault : uint8_t { none, jukebox, stale, no_space, hang_up_after, ignore, garble, refuse, do_nothing };

// An NFS server with its mount daemon and rpcbind, all on one port, that goes wrong on request. It is also the network
// that leads to it, and a runtime whose timers can be hurried.
class Server final : public Service, public Network, public Runtime {
 public:
  Server() {
    std::filesystem::create_directory(folder_ / "export");
    files_ = std::move(*loop.run(open_directory_origin(loop, *state_, folder_ / "export")));
    scope_.spawn(accept_forever());
  }

  Result<std::unique_ptr<FileSystem>> open(std::string_view url = "nfs://server/export") {
    return loop.run(open_nfs_origin(*this, *this, *NfsUrl::parse(url)));
  }
  bool has(const std::string& name) const { return std::filesystem::exists(folder_ / ("export/" + name)); }
  void hang_up() {
    for (Channel& channel : channels_) channel.close({});
  }
  void run_until(const std::function<bool()>& done) {
    for (const Instant end = loop.now() + 30s; !done() && loop.now() < end;) loop.run(loop.sleep(1ms));
    REQUIRE(done());
  }

  EventLoop loop;
  std::map<std::string_view, std::deque<Fault>> faults;  // For the next calls of each procedure.
  std::map<std::string_view, int> calls;
  std::map<std::string_view, int> resends;  // Not counted in `calls`.
  std::vector<std::pair<uint16_t, SourcePort>> dialled;
  Credential last_credential;
  uint32_t limit = kMaxTransfer;
  uint32_t really_reads = kMaxTransfer;
  uint32_t registered_port = 2049;
  int hurry = 1;
  bool down = false;
  bool holding = false;
  Condition released;

 private:
  Instant now() const override { return loop.now(); }
  WallTime wall_time() const override { return loop.wall_time(); }
  uint64_t random() override { return loop.random(); }
  std::unique_ptr<Timer> after(Duration delay, std::function<void()> action) override {
    return loop.after(delay / hurry, std::move(action));
  }
  Task<void> run_on_worker(std::function<void()> work) override { return loop.offload(std::move(work)); }

  Task<Result<std::unique_ptr<Stream>>> connect(Address to, SourcePort source) override {
    dialled.emplace_back(to.port, source);
    if (down) co_return system_error("cannot connect to " + to.to_string(), ECONNREFUSED);
    co_return co_await tcp_.connect(listener_->address(), SourcePort::any);
  }
  Result<std::unique_ptr<Listener>> listen(const Address& at) override { return tcp_.listen(at); }

  Task<void> accept_forever() {
    while (true) {
      std::unique_ptr<Stream> stream = co_await listener_->accept();
      scope_.spawn(assign(&ended_, channels_.emplace_back(loop, std::move(stream)).run(this)));
    }
  }

  Work take(Call call) override { return {answer(std::move(call))}; }
  Task<Answer> answer(Call call) {
    if (call.program == kRpcbind) co_return Answer{{Bytes(pack(registered_port))}};
    const std::string_view name = call.program == mount::kProgram ? "MNT" : nfs::procedure_name(call.procedure);
    ++(xids_.insert(call.xid).second ? calls : resends)[name];
    last_credential = call.credential.value_or(Credential());
    Fault fault = Fault::none;
    if (!faults[name].empty()) {
      fault = faults[name].front();
      faults[name].pop_front();
    }
    Condition never;
    if (fault == Fault::ignore) co_await never.wait();
    while (holding) co_await released.wait();
    if (fault == Fault::refuse) co_return Answer::refuse(Refusal::bad_credential);
    if (fault == Fault::garble) co_return Answer{{Bytes(pack(uint32_t{0}))}};
    if (name == "MNT") co_return co_await mount::answer(call, "/export", *files_);
    if (name == "NULL") co_return Answer();
    Decoder in(call.arguments);
    const auto run = [&](auto args) { return perform(args, fault); };
    co_return co_await std::visit(run, nfs::decode_args(in, call.procedure).value());
  }

  template <class Args>
  Task<Answer> perform(Args args, Fault fault) {
    typename Args::Reply reply;
    if constexpr (OneOf<Args, ReadArgs>) {
      CHECK(args.count <= limit);
      args.count = std::min(args.count, really_reads);
    }
    if constexpr (OneOf<Args, WriteArgs>) CHECK(args.data.size() <= limit);
    if (fault == Fault::jukebox) reply.status = Status::jukebox;
    if (fault == Fault::stale) reply.status = Status::stale;
    if (fault == Fault::no_space) reply.status = Status::no_space;
    const Caller caller{own_credential()};
    if (reply.ok() && fault != Fault::do_nothing) reply = co_await files_->call(caller, args);
    if constexpr (OneOf<Args, FsinfoArgs>) reply.max_read = reply.max_write = limit;
    if (fault == Fault::hang_up_after) hang_up();
    Encoder out;
    nfs::encode_reply(out, args, reply);
    co_return Answer{out.finish()};
  }

  TempDir folder_;
  std::unique_ptr<Disk> state_ = std::move(*open_local_disk(folder_ / "state"));
  std::unique_ptr<FileSystem> files_;
  TcpNetwork tcp_{loop};
  std::unique_ptr<Listener> listener_ = std::move(*tcp_.listen({"127.0.0.1", 0}));
  std::deque<Channel> channels_;
  std::set<uint32_t> xids_;
  Error ended_;
  Scope scope_;
};

struct Mounted {
  explicit Mounted(uint32_t limit = kMaxTransfer) {
    server.limit = limit;
    origin = std::move(*server.open());
    root = server.loop.run(origin->root());
    file = call(CreateArgs{root, "file"}).file.value();
    server.calls.clear();
    server.dialled.clear();
  }

  template <class Args>
  typename Args::Reply call(Args args) {
    return server.loop.run(origin->call({}, std::move(args)));
  }
  WriteReply write(Bytes data) { return call(WriteArgs{.file = file, .data = std::move(data)}); }

  Server server;
  std::unique_ptr<FileSystem> origin;
  Handle root;
  Handle file;
};

Bytes counting_text(size_t size) {
  std::string text;
  while (text.size() < size) text += std::to_string(text.size());
  return Bytes(text.substr(0, size));
}

bool says(const Error& error, std::string_view part) {
  return error.message.find(part) != std::string::npos && error.message.find('\n') == std::string::npos;
}

TEST_CASE("An NFS URL gives its host, path and ports") {
  const auto parts = [](std::string_view text) {
    const NfsUrl url = *NfsUrl::parse(text);
    return url.host + " " + url.path + " " + std::to_string(url.nfs_port) + " " + std::to_string(url.mount_port);
  };
  CHECK(parts("nfs://filer/") == "filer / 0 0");
  CHECK(parts("nfs://filer/a/b//") == "filer /a/b 0 0");
  CHECK(parts("nfs://[::1]/a:b") == "::1 /a:b 0 0");
  CHECK(parts("nfs://[::1]:7/a?mountport=8") == "::1 /a 7 8");
  CHECK(parts("nfs://filer/a?mountport=1&nfsport=65535") == "filer /a 65535 1");
}

TEST_CASE("A bad NFS URL is refused with its fault named") {
  const std::map<std::string, std::string> faults{
      {"filer:/a", "start with"},           {"nfs://filer", "path is missing"},
      {"nfs:///a", "host is missing"},      {"nfs://::1/a", "brackets"},
      {"nfs://[::1/a", "brackets"},         {"nfs://me@filer/a", "no name"},
      {"nfs://filer:/a", "1 to 65535"},     {"nfs://filer/a?nfsport=65536", "1 to 65535"},
      {"nfs://f/a?mountport=0", "1 to 65"}, {"nfs://filer/a?nfsport=1x", "1 to 65535"},
      {"nfs://f:1/a?nfsport=2", "twice"},   {"nfs://filer/a?vers=4", "not 'vers'"}};
  for (const auto& [url, fault] : faults) {
    CAPTURE(url);
    CHECK(says(NfsUrl::parse(url).error(), fault));
  }
}

TEST_CASE("The NFS origin asks rpcbind only for ports that the URL leaves out") {
  Server server;
  REQUIRE(server.open("nfs://server/export?mountport=635"));
  CHECK(server.dialled == decltype(server.dialled){{635, SourcePort::reserved_if_allowed},
                                                   {111, SourcePort::any},
                                                   {2049, SourcePort::reserved_if_allowed}});
}

TEST_CASE("An NFS origin that cannot be mounted says what to do in one line") {
  Server server;
  CHECK(says(server.open("nfs://server/other").error(), "showmount -e"));
  for (const char* procedure : {"MNT", "FSINFO"}) {
    server.faults[procedure] = {Fault::refuse};
    CHECK(says(server.open().error(), "'insecure'"));
  }
  server.registered_port = 0;
  CHECK(says(server.open().error(), "NFSv3 server runs"));
  server.down = true;
  CHECK(says(server.open().error(), "start rpcbind"));
  CHECK(says(server.open("nfs://server:1/export?mountport=2").error(), "server:2"));
  server.down = false;
  server.holding = true;
  server.hurry = 100;
  CHECK(says(server.open("nfs://server:1/export?mountport=2").error(), "no answer"));
}

TEST_CASE("MOUNT grants the export and the folders below it, and nothing else") {
  Mounted nfs;
  const Handle folder = nfs.call(CreateArgs{nfs.root, "folder", FileType::directory}).file.value();
  const auto root_of = [&](const char* url) { return nfs.server.loop.run((*nfs.server.open(url))->root()); };
  CHECK(root_of("nfs://server/export//folder") == folder);
  CHECK(root_of("nfs://server/export/..") == nfs.root);
  CHECK(nfs.server.open("nfs://server/export/file").error().code == ENOTDIR);
  CHECK(nfs.server.open("nfs://server/exportfolder").error().code == ENOENT);
}

TEST_CASE("The NFS origin calls with its caller's credential") {
  Mounted nfs;
  Credential user{.uid = 7, .gid = 8};
  user.add_group(9);
  REQUIRE(nfs.server.loop.run(nfs.origin->call({user}, GetattrArgs{nfs.file})).ok());
  CHECK(nfs.server.last_credential == user);
}

TEST_CASE("The NFS origin splits transfers at the server's limits, and fills short reads") {
  Mounted nfs(4096);
  const Bytes data = counting_text(10'000);
  CHECK(nfs.write(data).count == data.size());
  CHECK(nfs.server.calls["WRITE"] == 3);

  const ReadReply all = nfs.call(ReadArgs{nfs.file, 0, kMaxTransfer});
  CHECK((all.data == data && all.eof));
  CHECK(nfs.server.calls["READ"] == 3);
  nfs.server.really_reads = 999;
  const ReadReply part = nfs.call(ReadArgs{nfs.file, 5, 9000});
  CHECK((part.data == data.slice(5, 9000) && !part.eof));
  const ReadReply beyond = nfs.call(ReadArgs{nfs.file, 20'000, 10});
  CHECK((beyond.data.empty() && beyond.eof));
}

TEST_CASE("A split write that fails midway counts only what was written") {
  Mounted nfs(4096);
  nfs.server.faults["WRITE"] = {Fault::none, Fault::no_space, Fault::no_space};
  CHECK(nfs.write(counting_text(10'000)).count == 4096);
  CHECK(nfs.write(counting_text(10'000)).status == Status::no_space);
}

TEST_CASE("An NFS server's senseless answer is an error, never an end of file or a success") {
  Mounted nfs;
  nfs.server.faults["READ"] = nfs.server.faults["WRITE"] = {Fault::do_nothing, Fault::garble};
  for (int i = 0; i < 2; ++i) {
    CHECK(nfs.write(counting_text(10)).status == Status::io);
    CHECK(nfs.call(ReadArgs{nfs.file, 0, 10}).status == Status::io);
  }
  nfs.server.faults["REMOVE"] = {Fault::garble};
  CHECK(nfs.call(RemoveArgs{nfs.root, "file"}).status == Status::interrupted);
}

TEST_CASE("The NFS origin keeps malformed arguments from the server") {
  Mounted nfs;
  CHECK(nfs.call(CreateArgs{nfs.root, "a/b"}).status == Status::access);
  CHECK(nfs.call(LookupArgs{nfs.root, std::string(5000, 'a')}).status == Status::name_too_long);
  CHECK(nfs.call(CreateArgs{nfs.root, "node", FileType{}}).status == Status::bad_type);
  CHECK(nfs.server.calls.empty());
}

TEST_CASE("The NFS origin waits out JUKEBOX") {
  Mounted nfs;
  nfs.server.faults["REMOVE"] = {Fault::jukebox, Fault::jukebox};
  CHECK(nfs.call(RemoveArgs{nfs.root, "file"}).ok());
  CHECK(nfs.server.calls["REMOVE"] == 3);
}

TEST_CASE("After a lost connection, only calls that are safe to repeat are sent again") {
  Mounted nfs;
  nfs.server.faults["GETATTR"] = nfs.server.faults["REMOVE"] = {Fault::hang_up_after};
  CHECK(nfs.call(GetattrArgs{nfs.file}).ok());
  CHECK(nfs.server.calls["GETATTR"] == 2);
  CHECK(nfs.call(RemoveArgs{nfs.root, "file"}).status == Status::interrupted);
  CHECK(nfs.server.calls["REMOVE"] == 1);
  CHECK(nfs.server.calls["FSINFO"] == 2);  // The answer came only once the server was back.
  CHECK(!nfs.server.has("file"));
}

TEST_CASE("A change that is made during an outage waits until the export is served again") {
  Mounted nfs;
  nfs.server.down = true;
  nfs.server.hang_up();
  nfs.server.run_until([&] { return !nfs.server.dialled.empty(); });
  std::optional<RemoveReply> reply;
  Scope scope;
  scope.spawn(assign(&reply, nfs.origin->call({}, RemoveArgs{nfs.root, "file"})));
  nfs.server.run_until([&] { return nfs.server.dialled.size() >= 3; });
  CHECK(!reply);

  nfs.server.faults["FSINFO"] = {Fault::stale, Fault::jukebox};
  nfs.server.down = false;
  nfs.server.run_until([&] { return reply.has_value(); });
  CHECK(reply->ok());
  CHECK(nfs.server.calls["FSINFO"] == 3);
}

TEST_CASE("The NFS origin's verifier lasts exactly as long as a connection") {
  Mounted nfs(4096);
  const Verifier first = nfs.write(counting_text(10)).verifier;
  CHECK(nfs.call(CommitArgs{nfs.file}).verifier == first);
  nfs.server.faults["WRITE"] = {Fault::none, Fault::hang_up_after};
  const WriteReply split = nfs.write(counting_text(10'000));
  const Verifier second = nfs.call(CommitArgs{nfs.file}).verifier;
  CHECK(split.count == 10'000);
  CHECK(second != split.verifier);
  CHECK(second != first);
  CHECK(second == nfs.write(counting_text(10)).verifier);
}

TEST_CASE("The NFS origin gives up a connection that is silent, or that drops a call") {
  Mounted nfs;
  const bool answers_pings = GENERATE(false, true);
  nfs.server.hurry = 200;
  nfs.server.faults["WRITE"] = {Fault::ignore};
  if (!answers_pings) nfs.server.faults["NULL"] = {Fault::ignore};
  CHECK(nfs.write(counting_text(10)).ok());
  CHECK(nfs.server.calls["FSINFO"] >= 1);
  CHECK(nfs.server.resends["WRITE"] == 0);
}

TEST_CASE("A question that the NFS server drops is asked again on the same connection") {
  Mounted nfs;
  nfs.server.hurry = 10;
  nfs.server.faults["ACCESS"] = {Fault::ignore, Fault::ignore};
  nfs.server.faults["GETATTR"] = nfs.server.faults["LOOKUP"] = {Fault::ignore};
  CHECK(nfs.call(AccessArgs{nfs.file}).ok());
  CHECK(nfs.call(GetattrArgs{nfs.file}).ok());
  CHECK(nfs.call(LookupArgs{nfs.root, "file"}).file == nfs.file);
  CHECK(nfs.server.resends["ACCESS"] >= 2);
  CHECK(nfs.server.dialled.empty());
}

TEST_CASE("The NFS origin gives up a connection on which a question is dropped each time") {
  Mounted nfs;
  nfs.server.hurry = 200;
  nfs.server.faults["GETATTR"].assign(20, Fault::ignore);
  CHECK(nfs.call(GetattrArgs{nfs.file}).ok());
  CHECK(nfs.server.calls["FSINFO"] >= 1);
}

TEST_CASE("The NFS origin bounds its calls in flight, and keeps room for waiting applications") {
  Mounted nfs;
  nfs.server.holding = true;
  FileReply attributes;
  AccessReply access;
  Scope scope;
  const Caller background{.priority = Priority::background};
  for (int i = 0; i < 100; ++i) scope.spawn(assign(&attributes, nfs.origin->call(background, GetattrArgs{nfs.file})));
  for (int i = 0; i < 100; ++i) scope.spawn(assign(&access, nfs.origin->call({}, AccessArgs{nfs.file})));
  nfs.server.run_until([&] { return nfs.server.calls["GETATTR"] + nfs.server.calls["ACCESS"] >= 64; });
  CHECK(nfs.server.calls["GETATTR"] == 48);
  CHECK(nfs.server.calls["ACCESS"] == 16);
  nfs.server.holding = false;
  nfs.server.released.notify_all();
  nfs.server.loop.run(scope.join());
  CHECK(nfs.server.calls["GETATTR"] + nfs.server.calls["ACCESS"] == 200);
}

}  // namespace
}  // namespace tailorfs::test
