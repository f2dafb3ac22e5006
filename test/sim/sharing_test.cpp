// What one client sees of another's work, and what each user may see.
#include "test/sim/scenario.h"

namespace tailorfs::sim {
namespace {

using Names = std::set<std::string>;
// Figure 1 of the C2Cfs paper.
TEST_CASE("after two clients write X and Y into one block and close, every client opens XY") {
  World world(session(Model::close_to_open, 3));
  put_old(world, "f", std::string(4096, '.'));
  std::array users{User(world, 0), User(world, 1), User(world, 2)};
  const Handle file = users[0].open("f");
  REQUIRE(users[1].open("f") == file);
  users[0].read(file);
  users[1].read(file);
  users[0].write(file, 0, "X", Stability::unstable);
  users[0].commit(file);
  users[1].write(file, 1, "Y", Stability::unstable);
  users[1].commit(file);
  for (User& user : users) CHECK(same(user.read("f"), "XY" + std::string(4094, '.')));
}

TEST_CASE("under close-to-open an unchanged file costs one call an open, and none a read") {
  World world(session(Model::close_to_open));
  put_old(world, "file", pattern(300 * KiB));
  User user(world, 0);
  user.read("file");
  const uint64_t calls = user.machine().file_calls();
  for (int round = 0; round < 5; ++round) CHECK(same(user.read("file"), pattern(300 * KiB)));
  CHECK(user.machine().file_calls() - calls == 5);
  world.run_for(10min);
  CHECK(user.machine().calls("GETINV") == 0);
}

TEST_CASE("changes within one tick of the origin's clock each get a new ctime, and exact wcc data") {
  WorldOptions options = session(Model::close_to_open);
  options.origin.tick = 1h;
  options.origin.terse = GENERATE(false, true);
  World world(options);
  User writer(world, 0);
  User reader(world, 1);
  const Handle file = writer.create("file", "0");
  for (const char* text : {"1", "2", "3"}) {
    const WallTime before = reader.stat(file).ctime;
    const Wcc wcc = writer.call(WriteArgs{file, 0, Stability::file_sync, Bytes(text)}).wcc;
    CHECK(wcc.before.value().ctime == before);
    CHECK(wcc.after.value().ctime != before);
    CHECK(reader.read("file") == text);
  }
}

TEST_CASE("a file that is rewritten in place, 31 bytes longer, reads as exactly its new bytes") {
  World world(session(any_model()));
  const size_t size = GENERATE(size_t{100}, 64 * KiB - 10, 200 * KiB);
  put_old(world, "file", pattern(size));
  User reader(world, 0);
  User writer(world, 1);
  reader.read("file");
  writer.write(writer.open("file"), 0, pattern(size + 31, 1));
  wait_out_promise(world);
  CHECK(same(reader.read("file"), pattern(size + 31, 1)));
}

TEST_CASE("what is cut off a cached file comes back as zeros") {
  World world(session(any_model()));
  put_old(world, "file", pattern(200 * KiB));
  User user(world, 0);
  const Handle file = user.open("file");
  user.read(file);
  user.set(file, {.size = 70'000});
  user.write(file, 150'000, "end");
  CHECK(same(user.read(file), pattern(70'000) + std::string(80'000, 0) + "end"));
}

TEST_CASE("a name that was listed as absent and missed shows once another client creates it") {
  World world(session(any_model()));
  put_old(world, "folder/other", "");
  User reader(world, 0);
  REQUIRE(reader.list("folder") == Names{"other"});
  REQUIRE(!reader.sees("folder/x"));
  User(world, 1).create("folder/x");
  wait_out_promise(world);
  CHECK(reader.sees("folder/x"));
  CHECK(reader.list("folder") == Names{"other", "x"});
}

TEST_CASE("under close-to-open an open sees what was changed directly at the origin") {
  World world(session(Model::close_to_open));
  put_old(world, "file", "old");
  User user(world, 0);
  REQUIRE(user.read("file") == "old");
  REQUIRE(user.list("") == Names{"file"});
  REQUIRE(!user.sees("x"));
  world.tree().put("file", "new");
  world.tree().put("x", "");
  CHECK(user.read("file") == "new");
  CHECK(user.sees("x"));
  CHECK(user.list("") == Names{"file", "x"});
}

TEST_CASE("a file that is renamed over another replaces it, and the old one goes stale") {
  World world(session(any_model()));
  put_old(world, "file", "old");
  User reader(world, 0);
  User writer(world, 1);
  const Handle old = reader.open("file");
  reader.read(old);
  writer.create("next", "new");
  writer.rename("next", "file");
  wait_out_promise(world);
  CHECK(reader.read("file") == "new");
  CHECK(reader.call(GetattrArgs{old}).status == Status::stale);
}

TEST_CASE("a link count follows another client's link and remove") {
  World world(session(any_model()));
  put_old(world, "file", "");
  User reader(world, 0);
  User writer(world, 1);
  const Handle file = reader.open("file");
  REQUIRE(writer.call(LinkArgs{file, writer.root(), "second"}).ok());
  wait_out_promise(world);
  CHECK(reader.stat(file).links == 2);
  writer.remove("second");
  CHECK(writer.stat(file).links == 1);
  wait_out_promise(world);
  CHECK(reader.stat(file).links == 1);
}

TEST_CASE("renaming a folder keeps its handles and file ids, and moves its parent") {
  World world(session(any_model()));
  put_old(world, "a/file", "old");
  put_old(world, "top/other", "");
  User user(world, 0);
  const Handle folder = user.open("a");
  const Handle file = user.open("a/file");
  const uint64_t id = user.stat(file).file_id;
  REQUIRE(user.open("a/..") == user.root());
  User(world, GENERATE(0, 1)).rename("a", "top/b");
  user.write(file, 0, "new");
  wait_out_promise(world);
  CHECK(user.open("top/b") == folder);
  CHECK(user.open("top/b/file") == file);
  CHECK(user.open("top/b/..") == user.open("top"));
  CHECK(user.stat(file).file_id == id);
  CHECK(world.tree().content("top/b/file") == "new");
}

TEST_CASE("of six clients that create one name exclusively at once, one wins") {
  World world(session(any_model(), 6));
  std::vector<Pending<CreateReply>> replies;
  std::vector<User> users;
  for (size_t client = 0; client < 6; ++client) users.emplace_back(world, client);
  for (User& user : users) {
    const Verifier verifier{(replies.size() + 1) * 0x1'0000'0001};
    replies.push_back(
        user.begin(CreateArgs{user.root(), "lock", FileType::regular, {}, CreateMode::exclusive, verifier}));
  }
  const auto status = [&](const Pending<CreateReply>& reply) { return world.finish(reply).status; };
  CHECK(std::ranges::count(replies, Status::ok, status) == 1);
  CHECK(std::ranges::count(replies, Status::exists, status) == 5);
}

TEST_CASE("what one user has cached is refused to a user whom the origin refuses") {
  World world(session(any_model()));
  put_old(world, "secret", "text", 0600);
  put_old(world, "private/file", "text");
  User owner(world, 0);
  User stranger(world, 0, kStranger);
  const Handle folder = owner.open("private");
  const Handle secret = owner.open("secret");
  owner.set(folder, {.mode = 0700});
  owner.read(secret);
  owner.list("private");
  owner.read("private/file");

  for (int round = 0; round < 2; ++round) {
    CHECK(stranger.call(ReadArgs{secret, 0, 100}).status == Status::access);
    CHECK(stranger.call(AccessArgs{secret}).granted == 0);
    CHECK(stranger.call(LookupArgs{folder, "file"}).status == Status::access);
    CHECK(stranger.call(LookupArgs{folder, "absent"}).status == Status::access);
    CHECK(stranger.call(ReaddirArgs{folder}).status == Status::access);
    CHECK(stranger.call(WriteArgs{secret, 0, Stability::unstable, Bytes("mine")}).status == Status::access);
    CHECK(owner.read(secret) == "text");
  }
}

TEST_CASE("a folder that may be read but not searched gives away no handles from the cache") {
  World world(session(any_model()));
  put_old(world, "folder/file", "text");
  User owner(world, 0);
  const Handle folder = owner.open("folder");
  owner.set(folder, {.mode = 0744});
  owner.list("folder");
  const ReaddirReply reply = User(world, 0, kStranger).call(ReaddirArgs{.directory = folder, .plus = true});
  const auto entry = std::ranges::find(reply.entries, "file", &DirectoryEntry::name);
  REQUIRE(entry != reply.entries.end());
  CHECK(!entry->file);
}

TEST_CASE("a further group grants access, and a chmod elsewhere takes it back") {
  World world(session(any_model()));
  put_old(world, "shared", "text", 0640);
  Credential member = kStranger;
  member.add_group(kOwner.gid);
  User user(world, 0, member);
  const Handle file = user.open("shared");
  CHECK(user.read(file) == "text");
  CHECK(User(world, 0, kStranger).call(ReadArgs{file, 0, 100}).status == Status::access);
  User(world, 1).set(file, {.mode = 0600});
  wait_out_promise(world);
  CHECK(user.call(ReadArgs{user.open("shared"), 0, 100}).status == Status::access);
}

TEST_CASE("an owner uses a file whatever its mode, and anyone reads a program that they may only run") {
  World world(session(any_model()));
  put_old(world, "locked", "old", 0);
  put_old(world, "program", "code", 0711);
  User owner(world, 0);
  User stranger(world, 0, kStranger);
  owner.write(owner.open("locked"), 0, "new");
  for (int round = 0; round < 2; ++round) {
    CHECK(owner.read("locked") == "new");
    CHECK(stranger.read("program") == "code");
  }
}

TEST_CASE("a full origin fails a write, and the cache does not show what was refused") {
  World world(session(any_model()));
  put_old(world, "file", "old");
  User user(world, 0);
  const Handle file = user.open("file");
  user.read(file);
  world.tree().set_full(true);
  CHECK(user.call(WriteArgs{file, 0, Stability::file_sync, Bytes("longer")}).status == Status::no_space);
  CHECK(user.call(CreateArgs{user.root(), "new"}).status == Status::no_space);
  CHECK(user.read(file) == "old");
  CHECK(!user.sees("new"));
}

}  // namespace
}  // namespace tailorfs::sim
