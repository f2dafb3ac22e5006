// Damage to a journal and to whole copies.
#include <cerrno>

#include "proxy-client/pending/journal/journal.h"
#include "test/sim/holding.h"
#include "test/sim/program.h"
#include "test/sim/random/conflict_copies.h"

namespace tailorfs::sim {
namespace {

enum class Harm : uint8_t { flipped_bit, cut_off };

Harm any_harm() { return GENERATE(Harm::flipped_bit, Harm::cut_off); }

void harm(Disk& disk, const std::string& name, Harm how, uint64_t offset) {
  const std::shared_ptr<File> file = *disk.open_file(name, Disk::Open::existing);
  std::string byte(1, 0);
  REQUIRE(*file->read(offset, byte) == 1);
  byte[0] ^= 4;
  REQUIRE((how == Harm::cut_off ? file->truncate(offset) : file->write(offset, byte)));
}

uint64_t last_place_of(std::string_view text, Disk& disk, const std::string& name) {
  const std::shared_ptr<File> file = *disk.open_file(name, Disk::Open::existing);
  std::string content(*file->size(), 0);
  REQUIRE(file->read(0, content));
  return content.rfind(text);
}

WorldOptions with_segments_of_512_kib() {
  WorldOptions options = writing_back();
  options.client.cache_size = 8 * MiB;
  return options;
}

TEST_CASE("wherever a journal is damaged, its changes all arrive, or flush fails and no file is half changed") {
  const Harm how = any_harm();
  const std::string content = pattern(300);
  size_t reported = 0;
  for (uint64_t offset = 0;; offset += 41) {
    CAPTURE(offset);
    Holding test;
    const Handle file = test.maker.create("work/new", content.substr(0, 100));
    test.maker.write(file, 100, content.substr(100));
    test.maker.rename("work/new", "work/old");
    test.client.crash(Crash::process);
    const std::string segment = "journal/" + test.client.disk().list("journal")->back();
    if (offset >= *(*test.client.disk().open_file(segment, Disk::Open::existing))->size()) break;
    harm(test.client.disk(), segment, how, offset);
    test.client.crash_and_restart(Crash::process);

    const bool is_flushed = static_cast<bool>(test.flush());
    REQUIRE(same(test.world.tree().content("work/old").value(), is_flushed ? content : "old"));
    REQUIRE(test.conflicts().empty() == is_flushed);
    if (!is_flushed) ++reported;
  }
  CHECK(reported > 20);
}

TEST_CASE("a new file whose content is damaged is not made, and the file that it was copied from stays") {
  Holding test;
  test.maker.create("work/earlier");
  REQUIRE(test.flush());
  test.maker.remove("work/earlier");
  test.maker.create("work/copy", "copy of old");
  test.maker.create("work/sound", "sound");
  const bool is_replaced = GENERATE(false, true);
  if (is_replaced) test.maker.rename("work/sound", "work/old");
  if (!is_replaced) test.maker.remove("work/old");
  test.client.crash(Crash::process);
  Disk& disk = test.client.disk();
  const std::string segment = "journal/" + disk.list("journal")->back();
  harm(disk, segment, Harm::flipped_bit, last_place_of("copy of old", disk, segment));
  test.client.crash_and_restart(Crash::process);

  CHECK_FALSE(test.flush());
  CHECK(test.conflicts().count("work/copy") == 1);
  CHECK(test.conflicts().count("work/old") == 1);
  CHECK_FALSE(test.world.tree().find("work/copy"));
  CHECK(test.world.tree().content("work/old").value_or("gone") == "old");
  CHECK(test.world.tree().content("work/sound").value_or("gone") == "sound");
  CHECK_FALSE(test.world.tree().find("work/earlier"));
}

TEST_CASE("a removal that may rest on damaged content is never sent, whenever the client dies again") {
  Holding test;
  test.maker.create("work/copy");
  for (int file = 0; file < 8; ++file) test.maker.create(fmt::format("work/{}", file));
  REQUIRE(test.flush());
  test.maker.write(test.maker.open("work/copy"), 0, "copy of old");
  for (int file = 0; file < 8; ++file) test.maker.remove(fmt::format("work/{}", file));
  test.maker.remove("work/old");
  test.client.crash(Crash::process);
  MemoryDisk& disk = test.client.disk();
  const std::string segment = "journal/" + disk.list("journal")->back();
  harm(disk, segment, Harm::flipped_bit, last_place_of("copy of old", disk, segment));
  test.client.crash_and_restart(Crash::process);
  const size_t saved = GENERATE(range<size_t>(1, 10));
  test.world.run_until([&] { return conflict_copies(disk).size() >= saved; });
  test.client.crash_and_restart(Crash::process);
  CHECK_FALSE(test.flush());
  CHECK(test.world.tree().content("work/old").value_or("gone") == "old");
}

TEST_CASE("damage to the content of a file that is to be removed holds up no removal") {
  Holding test;
  test.maker.write(test.maker.open("work/old"), 0, "needless");
  test.maker.remove("work/old");
  test.client.crash(Crash::process);
  Disk& disk = test.client.disk();
  const std::string segment = "journal/" + disk.list("journal")->back();
  harm(disk, segment, Harm::flipped_bit, last_place_of("needless", disk, segment));
  test.client.crash_and_restart(Crash::process);
  CHECK(test.flush());
  CHECK_FALSE(test.world.tree().find("work/old"));
}

TEST_CASE("whichever segments a journal has lost, flush fails and no part of a file is sent") {
  const unsigned lost = GENERATE(range(1U, 8U));
  CAPTURE(lost);
  Delayed test(with_segments_of_512_kib());
  if (GENERATE(false, true)) {  // Then the journal has deleted a segment itself.
    test.writer.write(test.writer.create("earlier"), 0, pattern(600 * KiB));
    REQUIRE(test.flush());
    test.world.run_for(1s);
    test.writer.write(test.file, 0, "takes the delegation again");
  }
  const std::string before = test.world.tree().content("file").value();
  test.client.path().cut(Cut::silent);
  test.writer.write(test.file, 0, pattern(1200 * KiB));
  test.client.crash(Crash::process);
  test.client.path().restore();
  const std::vector<std::string> segments = *test.client.disk().list("journal");
  REQUIRE(segments.size() == 3);
  for (size_t i = 0; i < segments.size(); ++i) {
    if ((lost >> i & 1) != 0) REQUIRE(test.client.disk().remove("journal/" + segments[i]));
  }
  test.client.crash_and_restart(Crash::process);

  CHECK_FALSE(test.flush());
  CHECK(same(test.world.tree().content("file").value(), before));
  test.world.run_for(1s);
  const size_t conflicts = conflict_copies(test.client.disk()).size();
  test.client.save_and_restart();
  CHECK(conflict_copies(test.client.disk()).size() == conflicts);
}

TEST_CASE("a crash while a damaged journal is being emptied does not make the rest of it pass for sound") {
  WorldOptions options = with_segments_of_512_kib();
  options.seed = GENERATE(range(1, 10));
  CAPTURE(options.seed);
  Delayed test(options);
  const Handle other = test.writer.create("other");
  test.client.path().cut(Cut::silent);
  test.writer.write(other, 0, pattern(600 * KiB));
  test.writer.write(test.file, 3, pattern(MiB));
  test.client.crash(Crash::process);
  test.client.path().restore();
  const auto segments = [&] { return *test.client.disk().list("journal"); };
  harm(test.client.disk(), "journal/" + segments().front(), Harm::flipped_bit, 20);
  const size_t before = segments().size();
  test.client.start();
  test.world.run_until([&] { return segments().size() < before; });
  test.client.crash_and_restart(Crash::process);
  CHECK_FALSE(test.flush());
  CHECK(same(test.world.tree().content("file").value(), "old"));
}

TEST_CASE("a restart does not bring back the rest of a damaged file that has become a conflict") {
  Delayed test(with_segments_of_512_kib());
  MemoryDisk& disk = test.client.disk();
  const Handle other = test.writer.create("other", "old");
  REQUIRE(test.flush());
  test.writer.write(other, 0, "");  // It takes the delegation again.
  test.writer.write(test.file, 0, "first part");
  test.client.path().cut(Cut::silent);
  for (int round = 0; round < 10; ++round) test.writer.write(other, 0, pattern(64 * KiB));  // It keeps one segment.
  test.writer.write(test.file, 100, "second part");
  const std::string segment = "journal/" + disk.list("journal")->front();
  harm(disk, segment, Harm::flipped_bit, last_place_of("first part", disk, segment));
  SECTION("a start finds the damage") { test.client.crash_and_restart(Crash::process); }
  SECTION("a flush finds it, while the journal is stopped") {
    disk.set_full(true);
    test.writer.begin(WriteArgs{other, 0, Stability::unstable, Bytes(pattern(64 * KiB))});
    test.world.run_for(5ms);
    disk.set_full(false);
  }
  test.world.run_until([&] { return !conflict_copies(disk).empty(); });
  test.world.run_for(5s);
  test.client.crash_and_restart(Crash::process);
  test.client.path().restore();
  CHECK_FALSE(test.flush());
  CHECK(same(test.world.tree().content("file").value(), "new"));
}

TEST_CASE("a look into a damaged journal leaves the evidence for the next start") {
  Delayed test(with_segments_of_512_kib());
  MemoryDisk& disk = test.client.disk();
  JournalHead head(disk);
  const JournalHead::Content earlier = **head.read();
  test.client.path().cut(Cut::silent);
  test.writer.write(test.file, 0, pattern(512 * KiB));  // The mark of its sync starts a segment.
  test.client.crash(Crash::process);
  test.client.path().restore();
  REQUIRE(head.write(earlier));  // A power cut may bring it back.
  REQUIRE(disk.list("journal")->size() == 2);
  const std::string segment = "journal/" + disk.list("journal")->front();
  harm(disk, segment, Harm::cut_off, last_place_of("TFJ1", disk, segment));

  Journal journal(test.world.runtime(), disk, MiB);
  REQUIRE(journal.recover([](const JournalRecord&, const RecordData&) {}));
  REQUIRE(journal.lost_records());
  test.client.crash_and_restart(Crash::process);
  CHECK_FALSE(test.flush());
  CHECK(same(test.world.tree().content("file").value(), "old"));
}

TEST_CASE("a power cut while a journal deletes its segments is not taken for damage") {
  WorldOptions options = with_segments_of_512_kib();
  options.seed = GENERATE(range(1, 40));
  CAPTURE(options.seed);
  Delayed test(options);
  const std::string content = pattern(900 * KiB);
  test.writer.write(test.file, 0, content);
  const auto segments = [&] { return test.client.disk().list("journal")->size(); };
  const size_t before = segments();
  REQUIRE(before > 1);
  test.other.begin(ReadArgs{test.file, 0, 1});  // It sets off the flush.
  test.world.run_until([&] { return segments() < before; });
  test.client.crash_and_restart(Crash::machine);
  CHECK(test.flush());
  CHECK(same(test.world.tree().content("file").value(), content));
}

TEST_CASE("a whole copy that is damaged while it is open is fetched again, or fails once its version is gone") {
  World world(session(Model::whole_file));
  const std::string content = pattern(200 * KiB);
  put_old(world, "file", content);
  Program reader(world, 0);
  const int fd = reader.open("file", O_RDONLY);
  harm(world.client(0).disk(), "copies/fetched", any_harm(), 100 * KiB);
  CHECK(same(reader.read(fd), content));
  CHECK(same(reader.read_file("file"), content));

  Program(world, 1).write_file("file", pattern(content.size(), 1));
  world.run_for(1min);
  harm(world.client(0).disk(), "copies/fetched", Harm::flipped_bit, 100 * KiB);
  std::string into(KiB, 0);
  CHECK(reader.run(reader.front().read(fd, into, 100 * KiB)) == -EIO);
}

TEST_CASE("opens go on sharing a copy that was damaged, and all of their writes are stored") {
  World world(session(Model::whole_file));
  std::string content = pattern(200 * KiB);
  put_old(world, "file", content);
  Program program(world, 0);
  const int first = program.open("file", O_RDWR);
  harm(world.client(0).disk(), "copies/fetched", Harm::flipped_bit, 100 * KiB);
  SECTION("a read finds the damage") { CHECK(same(program.read(first), content)); }
  SECTION("a write finds it, and fails once") {
    CHECK(program.run(program.front().write(first, "X", 100 * KiB)) == -EIO);
    world.run_for(1s);
  }

  REQUIRE(program.run(program.front().write(first, "X", 100 * KiB)) == 1);
  const int second = program.open("file", O_RDWR);
  REQUIRE(program.run(program.front().write(second, "Y", 0)) == 1);
  CHECK(program.close(first) == 0);
  CHECK(program.close(second) == 0);
  content[100 * KiB] = 'X';
  content[0] = 'Y';
  CHECK(same(world.tree().content("file").value(), content));
}

TEST_CASE("a written copy that is damaged is neither read nor stored, and the rest is kept as a conflict") {
  World world(session(Model::whole_file));
  put_old(world, "file", "old");
  ClientMachine& client = world.client(0);
  Program writer(world, 0);
  const std::string content = pattern(GENERATE(100 * KiB, MiB));
  const int fd = writer.replace("file", content);
  const Harm how = any_harm();

  SECTION("before the close") {
    if (GENERATE(false, true)) REQUIRE(writer.sync(fd) == 0);
    harm(client.disk(), "copies/written", how, 70 * KiB);
    std::string into(1, 0);
    CHECK(writer.run(writer.front().read(writer.open("file", O_RDONLY), into, 70 * KiB)) == -EIO);
    CHECK(writer.run(writer.front().write(fd, "beside it", 70 * KiB + 1)) == -EIO);
    CHECK(writer.close(fd) == -EIO);
  }
  SECTION("after a crash") {
    REQUIRE(writer.sync(fd) == 0);
    writer.crash(Crash::process, [&] { harm(client.disk(), "copies/written", how, 70 * KiB); });
  }
  CHECK_FALSE(world.run(client.proxy().flush()));
  CHECK(same(world.tree().content("file").value(), "old"));
  const std::vector<std::string> copies = conflict_copies(client.disk());
  REQUIRE(copies.size() == 1);
  CHECK(same(copies[0].substr(0, 64 * KiB), content.substr(0, 64 * KiB)));
}

TEST_CASE("a synced copy is stored, with no conflict, although the cache is gone") {
  World world(session(Model::whole_file));
  put_old(world, "file", "old");
  ClientMachine& client = world.client(0);
  Program writer(world, 0);
  const std::string content = pattern(100 * KiB);
  REQUIRE(writer.sync(writer.replace("file", content)) == 0);
  const ClientId id = client.proxy().id();
  writer.crash(Crash::process, [&] { REQUIRE(client.disk().remove("cache.mdb")); });

  CHECK(client.proxy().id() == id);
  CHECK(world.run(client.proxy().flush()));
  CHECK(same(world.tree().content("file").value(), content));
  CHECK(conflict_copies(client.disk()).empty());
}

}  // namespace
}  // namespace tailorfs::sim
