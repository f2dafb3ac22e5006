#include <sys/inotify.h>

#include <filesystem>
#include <fstream>

#include "common/base/unique_fd.h"
#include "common/net/tcp_network.h"
#include "common/storage/local_disk.h"
#include "proxy-client/proxy_client.h"
#include "proxy-server/origin/directory_origin.h"
#include "proxy-server/proxy_server.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

namespace fs = std::filesystem;

// A directory origin with "folder/file" and "marker" in it, and a folder that only a search of the tree would open.
struct Tree {
  Tree() {
    fs::create_directories(path("folder"));
    fs::create_directories(path("aside"));
    write("folder/file", "old");
    write("marker", "");
    REQUIRE(inotify_add_watch(spy.get(), path("aside").c_str(), IN_OPEN) >= 0);
    restart();
  }

  void restart() {
    origin.reset();
    origin = std::move(*loop.run(open_directory_origin(loop, *state, path(""))));
  }
  std::string path(const std::string& name) const { return dir / ("export/" + name); }
  void write(const std::string& name, const std::string& text) const { std::ofstream(path(name)) << text; }
  // Since the last time of asking.
  bool was_searched() const {
    std::array<char, 4096> events{};
    return ::read(spy.get(), events.data(), events.size()) > 0;
  }

  template <class Args>
  typename Args::Reply call(FileSystem& files, Args args) {
    return loop.run(files.call({own_credential()}, std::move(args)));
  }
  bool eventually(const std::function<bool()>& condition) {
    for (const Instant limit = loop.now() + 20s; loop.now() < limit; loop.run(loop.sleep(5ms))) {
      if (condition()) return true;
    }
    return false;
  }

  EventLoop loop;
  TempDir dir;
  UniqueFd spy{inotify_init1(IN_NONBLOCK | IN_CLOEXEC)};
  std::unique_ptr<Disk> state = std::move(*open_local_disk(dir / "state"));
  std::unique_ptr<FileSystem> origin;
};

// Both proxies, with a client that holds all it has seen. The periodic recheck never comes in time to help.
struct Session : Tree {
  explicit Session(Model model = Model::delegation, Duration rescan = 1h) {
    loop.run(loop.sleep(30ms));  // Newer files get versions that are good only once.
    const SessionTerms terms{.model = model, .polling = {.interval = 50ms, .max_interval = 60s}};
    server = std::move(*loop.run(ProxyServer::start(loop, *state, *origin, {terms, rescan})));
    serving.spawn(server->serve(*listener));
    client = std::move(*loop.run(ProxyClient::start(loop, *cache, network, {listener->address()})));
    REQUIRE(loop.run(client->connected()));
    root = loop.run(client->files().root());
    folder = call(LookupArgs{root, "folder"}).file;
    file = call(LookupArgs{folder, "file"}).file;
    marker = call(LookupArgs{root, "marker"}).file;
    REQUIRE(read(file) == "old");
  }

  template <class Args>
  typename Args::Reply call(Args args) {
    return Tree::call(client->files(), std::move(args));
  }
  std::string read(const Handle& handle) {
    const ReadReply reply = call(ReadArgs{handle, 0, 100});
    return reply.ok() ? std::string(reply.data.view()) : describe(reply.status);
  }
  bool holds(const Handle& handle) { return client->files().lifetime(handle) > 0s; }
  // Waits until the server has dealt with every earlier event. That takes one recall.
  void catch_up() {
    write("marker", "changed");
    REQUIRE(eventually([&] { return !holds(marker); }));
  }

  TcpNetwork network{loop};
  std::unique_ptr<Listener> listener = std::move(*network.listen({"127.0.0.1", 0}));
  std::unique_ptr<Disk> cache = std::move(*open_local_disk(dir / "cache"));
  std::unique_ptr<ProxyServer> server;
  Scope serving;
  std::unique_ptr<ProxyClient> client;
  Handle root, folder, file, marker;
};

TEST_CASE("Direct changes to an exported directory reach a client without waiting for the rescan") {
  Session session(GENERATE(Model::delegation, Model::polling));
  REQUIRE(session.call(LookupArgs{session.folder, "new"}).status == Status::no_entry);
  session.write("folder/file", "newer");
  CHECK(session.eventually([&] { return session.read(session.file) == "newer"; }));
  session.write("folder/new", "");
  CHECK(session.eventually([&] { return session.call(LookupArgs{session.folder, "new"}).ok(); }));
  fs::permissions(session.path("folder"), fs::perms::owner_all);
  CHECK(session.eventually([&] { return session.call(GetattrArgs{session.folder}).attributes->mode == 0700; }));
}

TEST_CASE("A file that is removed or replaced directly is recalled without a search of the tree") {
  Session session;
  REQUIRE(session.holds(session.file));
  SECTION("removed") { fs::remove(session.path("folder/file")); }
  SECTION("removed with its folder") { fs::remove_all(session.path("folder")); }
  SECTION("replaced") {
    session.write("folder/draft", "new");
    fs::rename(session.path("folder/draft"), session.path("folder/file"));
  }
  CHECK(session.eventually([&] { return !session.holds(session.file) && !session.holds(session.folder); }));
  CHECK(!session.was_searched());
  CHECK(session.call(GetattrArgs{session.file}).status == Status::stale);
}

TEST_CASE("A folder that is moved directly is followed without a search of the tree") {
  Session session;
  fs::rename(session.path("folder"), session.path("moved"));
  REQUIRE(session.eventually([&] { return !session.holds(session.folder); }));
  session.write("moved/file", "newer");
  CHECK(session.eventually([&] { return session.read(session.file) == "newer"; }));
  CHECK(!session.was_searched());
}

TEST_CASE("A client's own changes cause no recall, although inotify reports them") {
  Session session;
  const Handle inner = session.call(CreateArgs{session.folder, "inner", FileType::directory}).file.value();
  for (int round = 0; round < 10; ++round) {
    const Handle made = session.call(CreateArgs{inner, "draft"}).file.value();
    REQUIRE(session.call(WriteArgs{made, 0, Stability::file_sync, Bytes("text")}).ok());
    REQUIRE(session.call(SetattrArgs{made, {.mode = 0640}}).ok());
    REQUIRE(session.call(LinkArgs{made, session.root, "link"}).ok());
    REQUIRE(session.call(RenameArgs{inner, "draft", session.folder, "file"}).ok());
    REQUIRE(session.call(RemoveArgs{session.root, "link"}).ok());
  }
  REQUIRE(session.call(RenameArgs{session.folder, "inner", session.root, "outer"}).ok());
  REQUIRE(session.call(RemoveArgs{session.root, "outer", true}).ok());
  session.catch_up();
  CHECK(session.server->status().recalls == 1);
  CHECK(!session.was_searched());
}

TEST_CASE("Direct changes are followed again after a flood of them has overflowed the kernel's queue") {
  Session session;
  size_t room = 0;
  std::ifstream("/proc/sys/fs/inotify/max_queued_events") >> room;
  const std::array names{session.path("folder/file"), session.path("folder")};  // Equal events in a row would merge.
  for (size_t i = 0; i <= room; ++i) fs::permissions(names.at(i % 2), fs::perms::owner_all);
  REQUIRE(session.eventually([&] { return !session.holds(session.file); }));
  REQUIRE(session.holds(session.marker));
  session.catch_up();
}

TEST_CASE("With a rescan of never, no directory is watched") {
  const bool never = GENERATE(false, true);
  const Session session(Model::delegation, never ? kNever : 1h);
  int watches = 0;
  for (const auto& descriptor : fs::directory_iterator("/proc/self/fdinfo")) {
    std::ifstream info(descriptor.path());
    for (std::string line; std::getline(info, line);) watches += line.starts_with("inotify ") ? 1 : 0;
  }
  CHECK(watches == (never ? 1 : 3));  // One is the spy's.
}

TEST_CASE("The handle of a file that the origin removed costs no search, even after a restart") {
  Tree tree;
  const Handle root = tree.loop.run(tree.origin->root());
  const Handle file = tree.call(*tree.origin, LookupArgs{root, "marker"}).file;
  const auto saved_bytes = [&] { return fs::file_size(tree.dir / "state/places"); };
  REQUIRE(tree.call(*tree.origin, RemoveArgs{root, "marker"}).ok());
  const auto before = saved_bytes();
  CHECK(tree.call(*tree.origin, GetattrArgs{file}).status == Status::stale);
  REQUIRE(tree.eventually([&] { return saved_bytes() > before; }));
  tree.restart();
  CHECK(tree.call(*tree.origin, GetattrArgs{file}).status == Status::stale);
  CHECK(!tree.was_searched());
}

TEST_CASE("The handle of a file that was removed directly costs one search, however often it is used") {
  Tree tree;
  const Handle file = tree.call(*tree.origin, LookupArgs{tree.loop.run(tree.origin->root()), "marker"}).file;
  fs::remove(tree.path("marker"));
  for (const bool first : {true, false, false}) {
    CHECK(tree.call(*tree.origin, GetattrArgs{file}).status == Status::stale);
    CHECK(tree.was_searched() == first);
  }
}

}  // namespace
}  // namespace tailorfs::test
