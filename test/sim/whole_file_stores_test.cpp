// Whole-file sessions: stores that fail or are interrupted.
#include <cerrno>

#include "test/sim/whole_file_session.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("whole-file: no reader sees half a store, whichever of its writes the server or the origin crashes at") {
  const bool hits_origin = GENERATE(false, true);
  const int writes = GENERATE(1, 3, 5);
  WorldOptions options = session(Model::whole_file);
  options.origin.max_write = 128 * KiB;
  WholeFile whole(pattern(700 * KiB), options);
  const std::string fresh = pattern(600 * KiB, 1);
  const int fd = whole.ours.replace("file", fresh);
  const auto closing = whole.ours.begin(whole.ours.front().close(fd));
  // The first one is empty, and checks the writer.
  whole.world.run_until([&] { return whole.world.origin().calls("WRITE") > static_cast<uint64_t>(writes); });
  REQUIRE((!same(whole.at_origin(), fresh) && !same(whole.at_origin(), whole.old)));

  whole.client.path().cut(Cut::reset);  // The server must finish without the writer.
  if (hits_origin) {
    whole.world.origin().crash();
    whole.world.origin().start();
  } else {
    whole.world.server().crash_and_restart();
  }
  CHECK(same(whole.theirs.read_file("file"), fresh));

  // The resend must not store it again.
  whole.theirs.write_file("file", "later");
  whole.client.path().restore();
  CHECK(whole.world.finish(closing) == 0);
  CHECK(whole.ours.read_file("file") == "later");
}

TEST_CASE("whole-file: a store that fails is close's error, leaves the old file, and is kept as a conflict") {
  WholeFile whole(pattern(300 * KiB));
  const std::string fresh = pattern(2 * MiB, 1);
  const int fd = whole.ours.replace("file", fresh);
  SECTION("the origin is full") {
    whole.world.tree().set_full(true);
    CHECK(whole.ours.close(fd) == -ENOSPC);
    CHECK(same(whole.ours.read_file("file"), whole.old));
  }
  SECTION("the server has no room to stage it") {
    whole.world.server().disk().set_full(true);
    CHECK(whole.ours.close(fd) == -ENOSPC);
    CHECK(same(whole.at_origin(), whole.old));
  }
  SECTION("the writer has lost its permission") {
    User root(whole.world, 1, kRoot);
    root.set(root.open("file"), {.uid = 0});
    CHECK(whole.ours.close(fd) == -EACCES);
    CHECK(same(whole.at_origin(), whole.old));
  }
  SECTION("the file has been removed") {
    User(whole.world, 1).remove("file");
    CHECK(whole.ours.close(fd) == -ESTALE);
  }
  CHECK((whole.conflicts() == Copies{fresh}));
  CHECK(whole.flush().error().code == ESTALE);
}

TEST_CASE("whole-file: a client whose disk is full refuses opens and writes, and still stores what it has taken") {
  WholeFile whole;
  const int fd = whole.ours.replace("other", "taken");
  whole.client.disk().set_full(true);
  CHECK(whole.ours.try_open("file", O_RDONLY) == -ENOSPC);
  CHECK(whole.ours.run(whole.ours.front().write(fd, "refused", MiB)) == -ENOSPC);
  CHECK(whole.ours.close(fd) == 0);
  CHECK(whole.theirs.read_file("other") == "taken");
}

TEST_CASE("whole-file: a truncation that waits out an outage does not fail with the store that lost meanwhile") {
  WholeFile whole;
  User user(whole.world, 0);
  const Handle file = user.open("file");
  user.write(file, 0, "never committed", Stability::unstable);
  User root(whole.world, 0, kRoot);  // Whose rights are not cached.
  whole.client.path().cut(Cut::reset);
  const auto truncating = root.begin(SetattrArgs{file, {.size = 3}});
  whole.theirs.write_file("file", "theirs");
  whole.world.run_for(2 * whole.client.options.flush_after);
  whole.client.path().restore();
  CHECK(whole.world.finish(truncating).ok());
  CHECK(whole.at_origin() == "the");
  CHECK((whole.conflicts() == Copies{"never committed"}));
}

TEST_CASE("whole-file: a sync that fails on a full disk leaves the one before it whole") {
  WholeFile whole;
  const int fd = whole.ours.replace("file", "first");
  REQUIRE(whole.ours.sync(fd) == 0);
  whole.ours.write(fd, 0, "later");
  const int filler = whole.ours.replace("filler", "");
  whole.client.disk().set_full(true);
  // The journal's last page may have room left.
  for (uint64_t size = 1; whole.ours.sync(filler) == 0; ++size)
    whole.ours.run(whole.ours.front().truncate(filler, size));
  REQUIRE(whole.ours.sync(fd) == -ENOSPC);
  whole.world.run_for(10s);
  whole.ours.crash(Crash::process, [&] { whole.client.disk().set_full(false); });
  CHECK(whole.flush());
  CHECK(whole.at_origin() == "first");
}

TEST_CASE("whole-file: after a client's crash, what was synced is stored, unless another client came between") {
  const Crash how = GENERATE(Crash::process, Crash::machine);
  WholeFile whole(pattern(500 * KiB));
  const int fd = whole.ours.open("file", O_WRONLY);
  whole.ours.write(fd, 0, "synced");
  REQUIRE(whole.ours.sync(fd) == 0);
  whole.ours.write(fd, 0, "neither synced nor closed");
  const std::string synced = "synced" + whole.old.substr(6);

  SECTION("alone") {
    whole.ours.crash(how);
    CHECK(whole.flush());
    CHECK(same(whole.at_origin(), synced));
  }
  SECTION("overtaken") {
    whole.ours.crash(how, [&] { whole.theirs.write_file("file", "theirs"); });
    CHECK(whole.ours.read_file("file") == "theirs");
    const Copies kept = whole.conflicts();
    REQUIRE(kept.size() == 1);
    // Blocks that were only fetched need not outlast the power.
    const size_t sure = how == Crash::process ? synced.size() : 64 * KiB;
    CHECK(same(kept[0].substr(0, sure), synced.substr(0, sure)));
  }
}

TEST_CASE("whole-file: an interrupted store gives way even to a version of the same size and mtime") {
  WholeFile whole;
  User other(whole.world, 1);
  const Handle file = other.open("file");
  const WallTime mtime = other.stat(file).mtime;
  REQUIRE(whole.ours.sync(whole.ours.replace("file", "ours")) == 0);
  whole.ours.crash(Crash::process, [&] {
    whole.theirs.write_file("file", "new");
    other.set(file, {.mtime = {NewTime::How::given, mtime}});
  });
  CHECK(whole.ours.read_file("file") == "new");
  CHECK(whole.conflicts() == Copies{"ours"});
}

TEST_CASE("whole-file: a client that is stopped keeps unsynced writes as a conflict, and stores what was synced") {
  WholeFile whole;
  const bool syncs = GENERATE(false, true);
  const int fd = whole.ours.replace("file", "synced");
  if (syncs) REQUIRE(whole.ours.sync(fd) == 0);
  whole.ours.write(fd, 6, " and more");
  whole.world.run(whole.client.proxy().save());
  whole.ours.crash(Crash::machine);
  CHECK(whole.ours.read_file("file") == (syncs ? "synced" : "old"));
  CHECK_FALSE(whole.flush());
  CHECK(whole.conflicts() == Copies{"synced and more"});
}

TEST_CASE("whole-file: a file that was removed while it was open is stored only if it has another name") {
  WholeFile whole;
  User other(whole.world, 1);
  const bool is_linked = GENERATE(false, true);
  if (is_linked) REQUIRE(other.call(LinkArgs{other.open("file"), other.root(), "link"}).ok());
  const int fd = whole.ours.replace("file", pattern(MiB));
  REQUIRE(whole.ours.run(whole.ours.front().remove("file", false)) == 0);
  CHECK(whole.ours.close(fd) == 0);
  if (is_linked) CHECK(same(whole.theirs.read_file("link"), pattern(MiB)));
  CHECK(whole.world.run(whole.ours.front().close_all()));
  CHECK(whole.flush());
  CHECK(whole.client.calls("STORE") == (is_linked ? 1 : 0));
  CHECK(whole.client.proxy().status().dirty_bytes == 0);
}

TEST_CASE("whole-file: a store that ended just before a client's crash neither hides nor undoes a later one") {
  WholeFile whole;
  const Handle file = User(whole.world, 0).open("file");
  const int fd = whole.ours.replace("file", pattern(MiB));
  whole.ours.begin(whole.ours.front().close(fd));
  whole.world.run_until([&] { return same(whole.at_origin(), pattern(MiB)); });
  whole.ours.crash(Crash::process, [&] { whole.theirs.write_file("file", "later"); });

  User user(whole.world, 0);
  const bool by_name = GENERATE(false, true);
  CHECK((by_name ? user.call(LookupArgs{user.root(), "file"}).attributes.value() : user.stat(file)).size == 5);
  CHECK(whole.flush());
  CHECK(whole.at_origin() == "later");
}

TEST_CASE(
    "whole-file: over NFSv3 a COMMIT or a stable WRITE is a close, and a reader keeps its version until it asks") {
  WholeFile whole("0123456789");
  User writer(whole.world, 0);
  User reader(whole.world, 1);
  const Handle file = writer.open("file");
  const Verifier verifier = writer.write(file, 0, "ab", Stability::unstable);
  CHECK(writer.read("file") == "ab23456789");
  CHECK(reader.read("file") == "0123456789");
  CHECK(writer.commit(file) == verifier);
  CHECK(whole.at_origin() == "ab23456789");
  whole.world.run_for(10s);
  CHECK(reader.read(file) == "0123456789");
  CHECK(reader.read("file") == "ab23456789");

  writer.write(file, 2, "cd", Stability::unstable);
  reader.write(file, 8, "yz and more");
  CHECK(whole.at_origin() == "ab234567yz and more");
  writer.write(file, 4, "ef");
  CHECK(reader.read("file") == "abcdef6789");
}

TEST_CASE("whole-file: unstable writes whose NFS client has gone are stored after flush_after") {
  WholeFile whole;
  User writer(whole.world, 0);
  writer.write(writer.open("file"), 0, "new", Stability::unstable);
  whole.world.run_for(whole.client.options.flush_after - 1s);
  CHECK(whole.at_origin() == "old");
  whole.world.run_for(3s);
  CHECK(whole.at_origin() == "new");
}

}  // namespace
}  // namespace tailorfs::sim
