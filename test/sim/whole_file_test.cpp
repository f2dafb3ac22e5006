// Whole-file sessions: what opens and closes promise and cost.
#include <cerrno>

#include "test/sim/whole_file_session.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("whole-file: an open fetches the file, and reads, writes and syncs then need no link") {
  WorldOptions options = session(Model::whole_file);
  options.client.cache_size = GENERATE(uint64_t{0}, GiB);
  WholeFile whole(pattern(2 * MiB + 5), options);
  const int fd = whole.ours.open("file", O_RDWR);
  whole.client.path().cut(Cut::reset);
  whole.world.run_for(5min);
  CHECK(same(whole.ours.read(fd), whole.old));
  whole.ours.write(fd, MiB, "new");
  CHECK(whole.ours.sync(fd) == 0);
  CHECK(same(whole.theirs.read_file("file"), whole.old));
  CHECK(whole.flush().error().code == EBUSY);

  whole.client.path().restore();
  CHECK(whole.ours.close(fd) == 0);
  whole.world.origin().crash();
  CHECK(same(whole.at_origin(), whole.old.replace(MiB, 3, "new")));
  CHECK(whole.client.proxy().status().dirty_bytes == 0);
}

TEST_CASE("whole-file: opening a cached file costs one call, and closing a small change one more") {
  WholeFile whole(pattern(MiB));
  whole.ours.read_file("file");
  uint64_t calls = whole.client.file_calls();
  CHECK(same(whole.ours.read_file("file"), whole.old));
  CHECK(whole.client.file_calls() - calls == 1);

  calls = whole.client.file_calls();
  const int fd = whole.ours.open("file", O_WRONLY);
  whole.ours.write(fd, 0, "new");
  CHECK(whole.ours.close(fd) == 0);
  CHECK(whole.client.file_calls() - calls == 2);

  // What was stored is cached, also for the next run.
  whole.world.run(whole.client.proxy().save());
  whole.ours.crash(Crash::process);
  CHECK(same(whole.ours.read_file("file"), whole.old.replace(0, 3, "new")));
  CHECK(whole.client.proxy().status().bytes_from_server == 0);
}

TEST_CASE("whole-file: an open that truncates fetches nothing, and others see the old file until the close") {
  WholeFile whole(pattern(MiB));
  const int fd = whole.ours.replace("file", "short");
  CHECK(same(whole.theirs.read_file("file"), whole.old));
  CHECK(whole.ours.read_file("file") == "short");
  CHECK(whole.ours.close(fd) == 0);
  CHECK(whole.theirs.read_file("file") == "short");
  CHECK(whole.client.path().bytes_down() < 4 * KiB);
}

TEST_CASE("whole-file: an open file keeps its version, and the last close wins whole") {
  WholeFile whole(pattern(GENERATE(100, MiB)));
  const int reading = whole.ours.open("file", O_RDONLY);
  const std::string second = pattern(whole.old.size() * 2, 2);
  whole.theirs.write_file("file", second);
  const int writing = whole.ours.open("file", O_RDWR);
  whole.ours.write(writing, 0, "ours");
  whole.theirs.write_file("file", pattern(whole.old.size() * 3, 3));

  CHECK(same(whole.ours.read(reading), whole.old));
  CHECK(whole.ours.close(writing) == 0);
  const std::string last = "ours" + second.substr(4);
  CHECK(same(whole.at_origin(), last));
  CHECK(same(whole.theirs.read_file("file"), last));
  CHECK(same(whole.ours.read_file("file"), last));
  CHECK(same(whole.ours.read(reading), whole.old));
}

TEST_CASE("whole-file: a change to a copy comes after an earlier append on the same client") {
  WholeFile whole;
  const int editing = whole.ours.open("file", O_RDWR);
  const int appending = whole.ours.open("file", O_WRONLY | O_APPEND);
  whole.ours.write(appending, 0, " and more");
  whole.world.run_for(GENERATE(0ms, 20ms, 200ms));  // It is queued, on the link, or done.
  const bool truncates = GENERATE(false, true);
  if (truncates) REQUIRE(whole.ours.run(whole.ours.front().truncate(editing, 0)) == 0);
  whole.ours.write(editing, 0, "new");
  CHECK(whole.ours.close(appending) == 0);
  CHECK(whole.ours.close(editing) == 0);
  CHECK(whole.at_origin() == (truncates ? "new" : "new and more"));
}

TEST_CASE("whole-file: a store sends only the blocks that differ from the server's") {
  WholeFile whole(pattern(2 * MiB));
  std::string content = whole.old;
  const auto change = [&](uint64_t offset) { return content.replace(offset, 6, "change"); };
  constexpr uint64_t kOneBlock = 72 * KiB;  // With the digests and headers.

  // Nothing is cached, and the program writes everything anew.
  CHECK(whole.bytes_sent_by([&] { whole.ours.write_file("file", change(100)); }) < kOneBlock);
  CHECK(whole.bytes_sent_by([&] { whole.ours.write_file("file", change(MiB)); }) < kOneBlock);
  CHECK(same(whole.at_origin(), content));

  // One block undoes the other client's change.
  const int fd = whole.ours.open("file", O_WRONLY);
  whole.theirs.write_file("file", std::string(content).replace(MiB / 2, 6, "theirs"));
  whole.ours.write(fd, MiB / 4, "change");
  CHECK(whole.bytes_sent_by([&] { CHECK(whole.ours.close(fd) == 0); }) < 3 * kOneBlock);
  CHECK(same(whole.at_origin(), change(MiB / 4)));
}

TEST_CASE("whole-file: a store keeps the handle and the hard links, and names show at once") {
  WholeFile whole;
  User user(whole.world, 1);
  const Handle file = user.open("file");
  CHECK(whole.ours.try_open("link", O_RDONLY) == -ENOENT);
  REQUIRE(user.call(LinkArgs{file, user.root(), "link"}).ok());
  whole.ours.write_file("link", "new");
  CHECK(user.open("file") == file);
  CHECK(user.read(file) == "new");

  REQUIRE(whole.theirs.run(whole.theirs.front().make_directory("folder", 0755)) == 0);
  user.rename("link", "folder/link");
  CHECK(whole.ours.try_open("link", O_RDONLY) == -ENOENT);
  CHECK(whole.ours.read_file("folder/link") == "new");
  user.rename("folder", "moved");
  CHECK(whole.ours.try_open("folder/link", O_RDONLY) == -ENOENT);
}

TEST_CASE("whole-file: a large file can be opened while another client stores it without a pause") {
  WorldOptions options = session(Model::whole_file);
  options.path.bits_per_second = 10'000'000;
  WholeFile whole(pattern(MiB + MiB / 4), options);
  const int writing = whole.theirs.open("file", O_WRONLY);
  whole.theirs.write(writing, 0, "0");
  whole.theirs.write(writing, MiB, "0");
  REQUIRE(whole.theirs.close(writing) == 0);

  const auto opening = whole.ours.begin(whole.ours.front().open("file", O_RDONLY, 0));
  for (char round = 1; !*opening; ++round) {
    REQUIRE(round < 100);
    const int fd = whole.theirs.open("file", O_WRONLY);
    for (const uint64_t offset : {uint64_t{0}, MiB}) whole.theirs.write(fd, offset, {&round, 1});
    REQUIRE(whole.theirs.close(fd) == 0);
  }
  const std::string content = whole.ours.read(static_cast<int>(**opening));
  CHECK(whole.client.calls("SNAPSHOT") > 0);
  CHECK(content.at(0) == content.at(MiB));
  CHECK(same(content.substr(1, MiB - 1), whole.old.substr(1, MiB - 1)));
}

TEST_CASE("whole-file: a snapshot does not pass for the later version that a stat has shown meanwhile") {
  constexpr size_t kSize = MiB + MiB / 4;
  WorldOptions options = session(Model::whole_file);
  options.path.bits_per_second = 10'000'000;
  options.origin.delay = 1us;  // So a stat is quicker than the server's own disk.
  options.seed = GENERATE(1, 2, 3);
  WholeFile whole(pattern(kSize), options);
  World& world = whole.world;
  User user(world, 0);
  const Handle file = user.open("file");
  const auto opening = whole.ours.begin(whole.ours.front().open("file", O_RDONLY, 0));
  for (uint64_t round = 1; whole.client.calls("SNAPSHOT") == 0; ++round) {
    REQUIRE(round < 100);
    world.tree().put("file", pattern(kSize, round));
    const Instant next = world.runtime().now() + 200ms;
    world.run_until([&] { return whole.client.calls("SNAPSHOT") > 0 || world.runtime().now() >= next; });
  }
  whole.client.path().cut(Cut::replies);
  world.run_for(1s);
  whole.client.path().cut(Cut::reset);
  const std::string latest = pattern(kSize, 100);
  world.tree().put("file", latest);
  user.begin(GetattrArgs{file});
  world.run_for(3s);
  whole.client.path().shape.bits_per_second = 0;  // The stat arrives together with the SNAPSHOT that is sent again.
  whole.client.path().restore();

  REQUIRE(whole.ours.close(static_cast<int>(world.finish(opening))) == 0);
  CHECK(same(whole.ours.read_file("file"), latest));
}

}  // namespace
}  // namespace tailorfs::sim
