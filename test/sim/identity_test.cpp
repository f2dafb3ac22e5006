// `identity` and `read_only`, which the server decides for all of its clients.
#include "proxy-server/origin/guarded_origin.h"
#include "test/sim/delayed.h"

namespace tailorfs::sim {
namespace {

constexpr Credential kVisitor{.uid = 7, .gid = 7};

Status read_status(User& user, std::string_view path) { return user.call(ReadArgs{user.open(path), 0, 100}).status; }

TEST_CASE("the origin's guard refuses every change and maps every caller, whatever a client does") {
  World world(session(Model::delegation));
  put_old(world, "private", "secret", 0600);
  const Handle root = world.tree().root();
  const Handle file = world.tree().find("private").value();
  OriginCalls calls;
  const auto guarded = guard_origin(world.runtime(), world.origin().files(),
                                    {.identity = {Identity::Rule::squash_root}, .read_only = true}, calls);
  const auto status = [&](const Credential& who, auto args) { return world.run(guarded->call({who}, args)).status; };

  CHECK(status(kOwner, WriteArgs{file, 0, Stability::file_sync, Bytes(std::string("x"))}) == Status::read_only);
  CHECK(status(kOwner, SetattrArgs{file, {.size = 0}}) == Status::read_only);
  CHECK(status(kOwner, CreateArgs{root, "new"}) == Status::read_only);
  CHECK(status(kOwner, RemoveArgs{root, "private"}) == Status::read_only);
  CHECK(status(kOwner, RenameArgs{root, "private", root, "moved"}) == Status::read_only);
  CHECK(status(kOwner, LinkArgs{file, root, "link"}) == Status::read_only);
  CHECK(status(kOwner, ReadArgs{file, 0, 10}) == Status::ok);
  CHECK(status(kRoot, ReadArgs{file, 0, 10}) == Status::access);
  CHECK(world.tree().content("private") == "secret");
  REQUIRE(calls.answered.size() == 1);
  CHECK(calls.answered.begin()->second.calls == 2);
  CHECK(calls.answered.begin()->second.errors == 1);
}

TEST_CASE("a client that writes back takes no write that a read-only server would refuse") {
  WorldOptions options = writing_back(GENERATE(Model::polling, Model::delegation));
  options.server.terms.read_only = true;
  World world(options);
  put_old(world, "file", "old", GENERATE(0644, 0444));  // An owner may write to either.
  User user(world, 0);
  const Handle file = user.open("file");

  CHECK(user.call(AccessArgs{file}).granted == may::read);
  CHECK(user.call(WriteArgs{file, 0, Stability::unstable, Bytes(std::string("new"))}).status == Status::read_only);
  CHECK(user.call(SetattrArgs{file, {.size = 0}}).status == Status::read_only);
  CHECK(user.call(CreateArgs{user.root(), "new"}).status == Status::read_only);
  CHECK(world.client(0).proxy().status().dirty_bytes == 0);
  CHECK(user.read(file) == "old");
}

TEST_CASE("delayed writes wait in the journal while the server is read-only") {
  Delayed delayed;
  ServerMachine& server = delayed.world.server();
  server.options.terms.read_only = true;
  server.crash_and_restart(Crash::process);
  CHECK(delayed.flush().error().message.find("Read-only") != std::string::npos);
  CHECK(delayed.world.tree().content("file") == "old");

  server.options.terms.read_only = false;
  server.crash_and_restart(Crash::process);
  delayed.world.run_for(5s);
  CHECK(delayed.flush());
  CHECK(delayed.world.tree().content("file") == "new");
}

TEST_CASE("with a fixed identity, every caller acts as that user, also in delayed writes") {
  WorldOptions options = writing_back();
  options.server.terms.identity = {Identity::Rule::fixed, kOwner.uid, kOwner.gid};
  World world(options);
  put_old(world, "private", "secret", 0600);
  User visitor(world, 0, kVisitor);

  CHECK(visitor.read("private") == "secret");
  const Handle made = visitor.create("made", "data");
  CHECK(visitor.stat(made).uid == kOwner.uid);
  CHECK(world.client(0).proxy().status().dirty_bytes > 0);
  CHECK(world.run(world.client(0).proxy().flush()));
  CHECK(world.tree().content("made") == "data");
}

TEST_CASE("squash-root keeps root out of what it had cached before, and out of bulk calls") {
  World world(session(any_model()));
  put_old(world, "private", "secret", 0600);
  User root(world, 0, kRoot);
  User owner(world, 0);
  REQUIRE(root.read("private") == "secret");

  world.server().options.terms.identity = {Identity::Rule::squash_root};
  world.server().crash_and_restart(Crash::process);
  world.run_for(5s);
  CHECK(owner.read("private") == "secret");
  CHECK(read_status(root, "private") == Status::access);

  WarmProgress progress;
  CHECK(world.run(world.client(1).proxy().warm({kRoot, {"/"}}, &progress)).error().code == EACCES);
  CHECK(progress.bytes_done == 0);
}

}  // namespace
}  // namespace tailorfs::sim
