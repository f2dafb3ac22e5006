// Each shipped profile, on the work that it is named for.
#include <filesystem>

#include "test/e2e/variants.h"

namespace tailorfs::lab {
namespace {

SessionOptions with_profile(const std::string& name) { return with_link({.profile = name}); }

TEST_CASE("team: changes are delayed, a sync is at the origin, and another client sees the rest at once") {
  Session session(with_profile("team"));
  const Mount& author = session.add_mount({{"client.flush_after", "1h"}});
  const Mount& reader = session.add_mount();
  CHECK(author.status().text("/write_back") == "until-sync");
  shell(author.path(), "for i in {1..9}; do mkdir d$i; done; echo safe >d9/synced; sync d9/synced; echo new >d9/draft");
  CHECK(read_file(session.at_origin("d9/synced")) == "safe\n");
  CHECK_FALSE(std::filesystem::exists(session.at_origin("d9/draft")));
  CHECK(read_file(reader / "d9/draft") == "new\n");
}

TEST_CASE("repository: a tool runs again without a call, without the server, and shows an update") {
  Session session(with_profile("repository"));
  shell(session.at_origin(), R"sh(
    mkdir bin lib; for i in {1..20}; do echo "sum=\$((sum + $i))" >lib/$i.sh; done
    printf '#!/bin/sh\nfor part in lib/*.sh; do . ./$part; done; test -e lib/local || echo $sum\n' >bin/tool
    chmod +x bin/tool)sh");
  let_timestamps_age();
  Mount& reader = session.add_mount();
  REQUIRE(shell(reader.path(), "bin/tool") == "210\n");
  CHECK(reader.calls_during([&] { shell(reader.path(), "bin/tool"); }) == Calls{});

  session.wan().cut(netem::Relay::Cut::reset);
  REQUIRE(reader.unmount().status == 0);
  const Mount offline(reader.invocation(), reader.path());
  CHECK(shell(offline.path(), "bin/tool; find lib -type f | wc -l") == "210\n20\n");
  CHECK(offline.status().flag("/serving_offline"));

  // The publisher does not wait for the reader, which is cut off.
  NfsCaller publisher(session.add_near_client().endpoint());
  REQUIRE(publisher.write(find(publisher, "lib/1.sh"), 0, "sum=$((sum + 9))", FILE_SYNC).status == NFS3_OK);
  session.wan().restore();
  CHECK(eventually([&] { return shell(offline.path(), "bin/tool") == "218\n"; }));
}

TEST_CASE("build: make sends no data until the end, and a second make costs no call") {
  Session session(with_profile("build"));
  shell(session.at_origin(), R"sh(
    echo 'int part(void) { return 42; }' >part.c; echo 'int part(void); int main(void) { return part(); }' >main.c
    printf 'main: main.o part.o\n' >Makefile)sh");
  let_timestamps_age();
  Mount& mount = session.add_mount();

  shell(mount.path(), "make -s CC=g++ CFLAGS=-xc");
  CHECK(mount.status().number("/dirty_files") >= 3);
  CHECK(mount.calls("REPLAY") == 0);
  shell(mount.path(), "make -q");
  CHECK(mount.calls_during([&] { shell(mount.path(), "make -q"); }) == Calls{});

  CHECK(mount.unmount().status == 0);
  CHECK(run({"env", session.at_origin("main")}).status == 42);
}

TEST_CASE("pipeline: a consumer waits for free, and gets each file whole as soon as it is named") {
  Session session(with_profile("pipeline"));
  const Mount& producer = session.add_mount();
  const Mount& consumer = session.add_mount();
  const auto look = [&] { shell(consumer.path(), "for i in {1..20}; do test ! -e 1.done; done"); };
  look();
  CHECK(consumer.calls_during(look) == Calls{});

  for (int item = 1; item <= 5; ++item) {
    const std::string content = random_bytes(300 * KiB, item);
    const std::string name = fmt::format("{}.done", item);
    write_file(producer / "draft", content);
    std::filesystem::rename(producer / "draft", producer / name);
    CHECK(difference(read_file(consumer / name), content) == "");
  }
  write_file(producer / "unread", "output");
  CHECK(eventually([&] { return producer.status().number("/dirty_bytes") == 0; }, 10s));
}

TEST_CASE("vm-image: only touched blocks cross the link, and a block that is synced often is sent once") {
  Session session(with_profile("vm-image"));
  std::string image = random_bytes(16 * MiB);
  write_file(session.at_origin("disk.img"), image);
  shell(session.at_origin(), "for i in 1 2 3; do head -c 100000 disk.img >other$i.img; done");
  let_timestamps_age();
  Mount& mount = session.add_mount();

  shell(mount.path(), "ls -l; for page in 3000 200 1700 900; do dd if=disk.img bs=4k skip=$page count=1 | cksum; done");
  CHECK(mount.status().number("/bytes_from_server") <= MiB);
  const auto sync_page = [&] {
    shell(mount.path(), "dd if=other1.img of=disk.img bs=4k seek=200 count=1 conv=notrunc,fsync");
  };
  sync_page();
  const uint64_t sent = session.wan().traffic().bytes_up;
  CHECK(mount.calls_during([&] {
    for (int i = 0; i < 20; ++i) sync_page();
  }) == Calls{});

  CHECK(mount.unmount().status == 0);
  CHECK(session.wan().traffic().bytes_up - sent < 8 * KiB);
  image.replace(200 * 4 * KiB, 4 * KiB, image.substr(0, 4 * KiB));
  CHECK(difference(read_file(session.at_origin("disk.img")), image) == "");
}

TEST_CASE("afs: a document shows elsewhere once it is saved, whole, and opening it again costs one call") {
  Session session(with_profile("afs"));
  write_file(session.at_origin("document"), "first\n");
  let_timestamps_age();
  const Mount& author = session.add_mount();
  const Mount& reader = session.add_mount();
  const std::string look = "cat " + reader / "document";
  CHECK(shell(author.path(), fmt::format("exec 3>document; echo second >&3; {0}; exec 3>&-; {0}", look)) ==
        "first\nsecond\n");
  CHECK(total(reader.calls_during([&] { CHECK(read_file(reader / "document") == "second\n"); })) == 1);
}

TEST_CASE("c2c: three hosts that start one job together fetch its input once, and see each other's output") {
  Session session(with_profile("c2c"));
  const std::string input = random_bytes(8 * MiB);
  write_file(session.at_origin("input"), input);
  let_timestamps_age();
  const std::array mounts{&session.add_mount(), &session.add_mount(), &session.add_mount()};

  std::vector<std::future<std::string>> jobs;
  for (const Mount* mount : mounts) jobs.push_back(std::async(std::launch::async, read_file, *mount / "input"));
  for (auto& job : jobs) CHECK(difference(job.get(), input) == "");
  const std::string output = random_bytes(4 * MiB, 2);
  write_file(*mounts[0] / "output", output);
  for (const Mount* mount : mounts) CHECK(difference(read_file(*mount / "output"), output) == "");
  CHECK(session.wan().traffic().bytes_down < input.size() * 12 / 10);
}

}  // namespace
}  // namespace tailorfs::lab
