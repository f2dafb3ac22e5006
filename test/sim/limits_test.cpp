// The limits of docs/security.md that are counts. Those that are about memory are in test/e2e/limits_test.cpp.
#include "proxy-client/front/nfs/nfs_front.h"
#include "rpc/link/link_calls.h"
#include "rpc/link/sharing.h"
#include "rpc/link/whole_file.h"
#include "rpc/transport/acceptor.h"
#include "rpc/transport/compression.h"
#include "rpc/transport/tls.h"
#include "test/sim/raw_client.h"

namespace tailorfs::sim {
namespace {

const Address kServerPort{"server", 7049};
constexpr Duration kTrip = PathShape().round_trip;
constexpr std::array<uint64_t, 5> kHuge{uint64_t{1} << 62, INT64_MAX - 1, INT64_MAX, uint64_t{1} << 63, UINT64_MAX - 1};

// Connections that say nothing.
class Crowd {
 public:
  explicit Crowd(World& world) : network_(world.network().host("crowd")) {}

  void add(const Address& to, size_t count) {
    for (size_t i = 0; i < count; ++i) scope_.spawn(stand(to));
  }
  void leave() { scope_.cancel(); }

  size_t sent_away = 0;

 private:
  Task<void> stand(Address to) {
    const auto stream = co_await network_.connect(to, SourcePort::any);
    std::array<char, 1> byte{};
    std::ignore = co_await (*stream)->read(byte);
    ++sent_away;
  }

  Network& network_;
  Scope scope_;
};

Task<void> answer_nothing(Runtime* runtime, std::unique_ptr<Stream> stream) {
  Channel channel(*runtime, std::move(stream));
  co_await channel.run(nullptr);
}

TEST_CASE("a connection past a port's limit is closed at once, and those before it are still served") {
  WorldOptions options = session(Model::close_to_open, 1);
  options.client.peers.emplace();
  World world(options);
  put_old(world, "file", "content");
  const auto nfs_port = std::move(*world.network().host("client0").listen({"", 2049}));
  Scope front;
  front.spawn(serve_nfs(world.runtime(), *nfs_port, world.client(0).mount(),
                        {.admit = [](const Stream&) { return Result<void>(); }}));

  const Address peer_port = world.client(0).proxy().status().peers->listen;
  for (const auto& [port, room] : {std::pair(kServerPort, 2048 - 1), {nfs_port->address(), 512}, {peer_port, 512}}) {
    CAPTURE(port.port);
    Crowd crowd(world);
    crowd.add(port, room + 3);
    world.run_for(2 * kTrip);
    CHECK(crowd.sent_away == 3);
    CHECK(User(world, 0).read("file") == "content");

    crowd.leave();
    world.run_for(kTrip);
    crowd.add(port, room);
    world.run_for(2 * kTrip);
    CHECK(crowd.sent_away == 3);
  }
}

TEST_CASE("handshakes that never end keep out nobody who has the key") {
  World world(session(Model::close_to_open, 0));
  VirtualRuntime& runtime = world.runtime();
  const auto at_server = make_tls_network(world.network().host("guarded"), runtime, "session", "key");
  const auto at_client = make_tls_network(world.network().host("member"), runtime, "session", "key");
  const auto port = std::move(*at_server->listen({"", 1}));
  Scope scope;
  scope.spawn(accept_connections(runtime, *port, 512, std::bind_front(&answer_nothing, &runtime)));
  Crowd crowd(world);
  crowd.add(port->address(), 600);
  world.run_for(2 * kTrip);
  CHECK(crowd.sent_away == 600 - 256);

  // More come while its handshake is half done.
  const Instant start = runtime.now();
  const auto dialled = world.begin(at_client->connect(port->address(), SourcePort::any));
  world.run_for(kTrip);
  crowd.add(port->address(), 600);
  world.run_until([&] { return dialled->has_value(); });
  REQUIRE(**dialled);
  Channel channel(runtime, std::move(***dialled));
  Error end;
  Scope running;
  running.spawn(assign(&end, channel.run(nullptr)));
  CHECK(world.run(channel.call(link::kPing, {})).error().code == EPROTO);  // A refusal is an answer.
  CHECK(runtime.now() - start <= 3 * kTrip);

  world.run_for(11s);
  CHECK(crowd.sent_away == 1200);
  CHECK(channel.is_open());
}

// Each of its directories lists the same names again and again.
class EndlessOrigin final : public FileSystemOf<EndlessOrigin> {
 public:
  static constexpr size_t kPage = 1000;

  explicit EndlessOrigin(FileSystem& files) : files_(files) {}
  Task<Handle> root() override { return files_.root(); }
  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    return files_.call(caller, std::move(args));
  }
  Task<ReaddirReply> serve(Caller /*caller*/, ReaddirArgs args) {
    ReaddirReply page;
    page.entries.assign(kPage, {"name", 1, 1 + args.cookie % 2});
    ++pages;
    co_return page;
  }

  size_t pages = 0;

 private:
  FileSystem& files_;
};

TEST_CASE("a listing of more than four million names is refused, and the files can still be opened", "[unsanitized]") {
  World world(session(Model::close_to_open, 0));
  put_old(world, "file", "content");
  EndlessOrigin origin(world.origin().files());
  MemoryDisk disk(world.runtime());
  const auto server = world.begin(ProxyServer::start(world.runtime(), disk, origin, ServerOptions()));
  world.run_until([&] { return server->has_value(); });
  const auto port = std::move(*world.network().host("endless").listen({"", 1}));
  Scope serving;
  serving.spawn((***server)->serve(*port));

  RawClient client(world, port->address());
  CHECK(client.call(ReaddirArgs{client.root}).status == Status::file_too_big);
  CHECK(origin.pages == 4'000'000 / EndlessOrigin::kPage + 1);
  CHECK(client.call(LookupArgs{client.root, "file"}).ok());
}

TEST_CASE("offsets, sizes and cookies at the ends of their range get an error or nothing, in every kind of session") {
  const auto [model, write_back] =
      GENERATE(std::pair(Model::close_to_open, WriteBack::none), std::pair(Model::whole_file, WriteBack::none),
               std::pair(Model::polling, WriteBack::data), std::pair(Model::delegation, WriteBack::all));
  WorldOptions options = session(model, 1);
  options.client.write_back = write_back;
  World world(options);
  User user(world, 0);
  const Handle file = user.create("file", "content");
  for (const uint64_t huge : kHuge) {
    CAPTURE(model_name(model), huge);
    const ReadReply read = user.call(ReadArgs{file, huge, UINT32_MAX});
    CHECK((read.ok() && read.eof && read.data.empty()));
    CHECK(user.call(WriteArgs{file, huge, Stability::file_sync, Bytes("four")}).status == Status::file_too_big);
    CHECK(user.call(SetattrArgs{file, {.size = huge}}).status == Status::file_too_big);
    CHECK(user.call(CommitArgs{file, huge, UINT32_MAX}).ok());
    CHECK(user.call(ReaddirArgs{user.root(), huge, {}, UINT32_MAX, true}).eof);
  }
  CHECK(user.read("file") == "content");
  REQUIRE(world.run(world.client(0).proxy().flush()));
  CHECK(world.tree().content("file") == "content");
}

TEST_CASE("the link's own calls change nothing at the ends of the range of offsets") {
  World world(session(Model::close_to_open, 1));
  put_old(world, "file", "content");
  RawClient client(world, kServerPort);
  const LookupReply found = client.call(LookupArgs{client.root, "file"});
  const Handle& file = found.file;
  for (const uint64_t huge : kHuge) {
    CAPTURE(huge);
    const uint64_t block = huge / kBlockSize * kBlockSize;
    CHECK(client.call(link::FetchArgs{{{file, huge, kMaxTransfer}}}).reads.at(0).data.empty());
    const link::SeekReply sought =
        client.call(link::SeekArgs{{{{file, block, kMaxTransfer}, found.attributes->version}}, kMaxTransfer});
    for (const auto& each : sought.runs.at(0).blocks) CHECK(each.data.empty());
    CHECK(client.call(link::SnapshotArgs{file, link::StagingId{1}, huge, 1}).data.empty());
    CHECK(client.call(link::DigestArgs{file, {huge}}).data.size() <= link::kDigestSize);
    CHECK(!client.call(link::ReplayArgs{.file = file, .extents = {{huge, Bytes("four")}}}).ok());
    CHECK(!client.call(link::ReplayArgs{.file = file, .resize = {{huge, huge}}}).ok());
    if (huge > INT64_MAX) continue;  // A STORE cannot even be encoded.
    link::StoreArgs store;
    std::tie(store.file, store.size, store.base) = std::tie(file, huge, found.attributes->version);
    store.blocks = {{block, Bytes("x")}};
    CHECK(!client.call(store).ok());
  }
  CHECK(User(world, 0).read("file") == "content");
}

TEST_CASE("a snapshot keeps the attributes of its content when the file changes, under every model") {
  World world(session(any_model(), 1));
  put_old(world, "file", "old");
  RawClient client(world, kServerPort);
  const Handle file = client.call(LookupArgs{client.root, "file"}).file;
  const link::SnapshotArgs snapshot{file, link::StagingId{1}, 0, 100};
  const Version taken = client.call(snapshot).attributes.value().version;
  User(world, 0).write(file, 0, "longer");
  const link::DataReply later = client.call(snapshot);
  CHECK(later.data.view() == "old");
  CHECK(later.attributes.value().size == 3);
  CHECK(later.attributes.value().version == taken);
}

}  // namespace
}  // namespace tailorfs::sim
