// Delayed writes as a user meets them: flush, umount and conflicts, through crashes, outages and full disks.

#include <csignal>
#include <filesystem>

#include "test/e2e/mishaps.h"
#include "test/e2e/small_disk.h"
#include "test/lab/faults.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

namespace fs = std::filesystem;
using Cut = netem::Relay::Cut;

TEST_CASE("delayed writes cost no call, and flush brings them to the origin with the time that the writer saw") {
  Session session(delaying({}, each_origin("delegation")));
  const ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const FileHandle file = put(nfs, "file", "one\n");
  CHECK(client.calls_during([&] { REQUIRE(nfs.write(file, 4, "two\n").status == NFS3_OK); }) == Calls{});
  const nfstime3 seen = nfs.getattr(file).attributes.mtime;
  CHECK(read_file(session.at_origin("file")) == "");
  CHECK(client.status().number("/dirty_files") == 1);
  CHECK(holds(command(client, "status").output, "8 B not yet committed at the origin, in 1 file; the oldest has"));

  CHECK(flush(client) == "");
  CHECK(dirty_bytes(client) == 0);
  CHECK(shell(session.at_origin(), "cat file; stat -c %.9Y file") ==
        fmt::format("one\ntwo\n{}.{:09}\n", seen.seconds, seen.nseconds));

  const Calls for_a_short_life = client.calls_during([&] {
    put(nfs, "temporary", random_bytes(100 * KiB));
    REQUIRE(nfs.remove(nfs.root(), "temporary").status == NFS3_OK);
    CHECK(flush(client) == "");
  });
  CHECK_FALSE(for_a_short_life.contains("REPLAY"));
}

TEST_CASE("a client that finds close-to-open at the server says that it writes through, and does") {
  Session session({.consistency = kCloseToOpen});
  ForegroundProxy& client = session.add_client({{"consistency", "delegation"}, {"client.write_back", "data"}});
  NfsCaller nfs(client.endpoint());
  put(nfs, "file", "data");
  CHECK(read_file(session.at_origin("file")) == "data");
  CHECK(client.status().text("/write_back") == "none");
  CHECK(eventually([&] { return client.process().errors().find("writes through") != std::string::npos; }));
}

TEST_CASE("no acknowledged write is lost when the client is killed in its journal") {
  Session session(delaying());
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  constexpr size_t kPiece = 100 * KiB;
  const std::string content = random_bytes(5 * kPiece);

  for (const std::string fault : {"journal-append:5", "before-journal-sync:3", "after-journal-sync:3"}) {
    CAPTURE(fault);
    restart_to_crash_at(client, fault);
    auto writing = std::async(std::launch::async, [&] {
      const FileHandle file = put(nfs, fault, "");
      size_t done = 0;
      while (done < content.size() && nfs.write(file, done, content.substr(done, kPiece)).status == NFS3_OK)
        done += kPiece;
      return done;
    });
    await_crash(client);
    client.start();
    CHECK(writing.get() == content.size());
    CHECK(flush(client) == "");
    CHECK(difference(read_file(session.at_origin(fault)), content) == "");
  }
}

TEST_CASE("a flush ends with the right bytes and no conflict, wherever in it a proxy is killed") {
  Session session(delaying({}, {.consistency = "delegation", .origin = Origin::ganesha}));
  ForegroundProxy& client = session.add_client();
  ForegroundProxy& server = session.server();
  NfsCaller nfs(client.endpoint());
  const std::vector<std::pair<ForegroundProxy*, std::string>> faults = {
      {&client, "before-replay:2"}, {&client, "after-replay:2"}, {&client, "before-retire"},
      {&server, "replay-entered"},  {&server, "replay-wrote:2"}, {&server, "replay-applied:3"},
  };

  const std::string content = random_bytes(600 * KiB);
  for (const auto& [victim, fault] : faults) {
    CAPTURE(fault);
    write_file(session.at_origin(fault), std::string(700 * KiB, 'o'));
    restart_to_crash_at(*victim, fault);
    REQUIRE(eventually([&] { return nfs.lookup(nfs.root(), fault).status == NFS3_OK; }));
    const FileHandle file = find(nfs, fault);
    REQUIRE(nfs.write(file, 0, "cut off").status == NFS3_OK);
    REQUIRE(nfs.setattr(file, with_size(0)).status == NFS3_OK);
    REQUIRE(nfs.write(file, 0, content).status == NFS3_OK);
    REQUIRE(dirty_bytes(client) == content.size());

    Process flushing("flush.log", client.invocation().command("flush"));
    await_crash(*victim);
    if (victim == &client) CHECK(flushing.wait() == 1);
    victim->start();
    if (victim == &server) CHECK(flushing.wait() == 0);
    CHECK(flush(client) == "");
    CHECK(difference(read_file(session.at_origin(fault)), content) == "");
    CHECK(difference(open_and_read(nfs, file), content) == "");
  }
}

TEST_CASE("a reader gets the delayed writes of a client that is killed as they are recalled") {
  Session session(delaying());
  ForegroundProxy& holder = session.add_client();
  restart_to_crash_at(holder, "flush-requested");
  NfsCaller writer(holder.endpoint());
  NfsCaller reader(session.add_client().endpoint());
  const FileHandle file = put(writer, "file", "delayed");

  auto reading = std::async(std::launch::async, [&] { return open_and_read(reader, file); });
  await_crash(holder);
  CHECK(is_held(reading));
  holder.start();
  CHECK(reading.get() == "delayed");
}

TEST_CASE("with write-back, the verifier outlasts a crash of the server, and not one of the client") {
  Session session(delaying());
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const FileHandle file = put(nfs, "file", "");
  const std::string verifier = nfs.write(file, 0, "data", UNSTABLE).verifier;
  session.server().crash_and_restart();
  CHECK(nfs.commit(file).verifier == verifier);
  client.crash_and_restart();
  CHECK(nfs.commit(file).verifier != verifier);
  CHECK(flush(client) == "");
  CHECK(read_file(session.at_origin("file")) == "data");
}

TEST_CASE("SIGTERM flushes, or else says that the journal keeps the changes, which flush then sends") {
  Session session(with_link(delaying()));
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  put(nfs, "sent", "data");
  CHECK(client.stop() == 0);
  CHECK(read_file(session.at_origin("sent")) == "data");

  client.start();
  put(nfs, "kept", "data");
  session.wan().cut(Cut::reset);
  CHECK(client.stop() == 1);
  const std::string whereabouts = "the journal in " + client.folder() + " keeps 4 B of changes to 1 file";
  CHECK(holds(client.process().errors(), whereabouts));
  CHECK(holds(flush(client), whereabouts));
  CHECK(read_file(session.at_origin("kept")) == "");

  session.wan().restore();
  CHECK(flush(client) == "");
  CHECK(read_file(session.at_origin("kept")) == "data");
  session.server().kill();
  CHECK(flush(client) == "");
}

TEST_CASE("umount drains, with progress on a terminal, and so does a plain unmount") {
  Session session(with_link(delaying()));
  const std::string content = random_bytes(300 * KiB);
  const Mount& mount = session.add_mount();
  write_file(mount / "file", content);
  REQUIRE(dirty_bytes(mount) == content.size());

  session.wan().cut(Cut::reset);
  Process unmounting("umount.log", {"script", "-qefc", "tailorfs umount " + mount.path(), "/dev/null"});
  CHECK(eventually([&] { return unmounting.output().find("\r300 KiB left to send") != std::string::npos; }));
  session.wan().restore();
  CHECK(unmounting.wait() == 0);
  CHECK_FALSE(is_mounted(mount.path()));
  CHECK(difference(read_file(session.at_origin("file")), content) == "");

  const Mount& other = session.add_mount();
  write_file(other / "other", "data");
  output_of({"umount", other.path()});
  CHECK(eventually([&] { return read_file(session.at_origin("other")) == "data"; }));
}

TEST_CASE("umount of a dead FUSE mount fails while its journal holds changes") {
  Session session(delaying());
  Mount& mount = session.add_mount();
  write_file(mount / "file", "data");
  crash(mount);

  const Outcome unmounted = mount.unmount();
  CHECK(unmounted.status == 1);
  CHECK(holds(unmounted.errors, "keeps changes to 1 file"));
  CHECK_FALSE(is_mounted(mount.path()));
  CHECK(flush(mount) == "");
  CHECK(read_file(session.at_origin("file")) == "data");
}

TEST_CASE("umount of a dead FUSE mount drains the client that has taken over its cache") {
  Session session(delaying());
  Mount& mount = session.add_mount();
  write_file(mount / "file", "data");
  crash(mount);
  const Mount successor(mount.invocation(), session.new_folder("successor"));
  write_file(successor / "later", "data");

  CHECK(mount.unmount().status == 0);
  CHECK(read_file(session.at_origin("file")) == "data");
  CHECK(read_file(session.at_origin("later")) == "data");
  CHECK(is_mounted(successor.path()));
}

TEST_CASE("a full origin fails flush and umount, and loses nothing") {
  SmallDisk origin(256 * KiB);
  Session session(delaying({{"server.export", origin.path()}}));
  Mount& mount = session.add_mount();
  const std::string content = random_bytes(MiB);
  write_file(mount / "file", content);

  const Outcome flushed = run({"tailorfs", "flush", mount / "file"});
  CHECK(flushed.status == 1);
  CHECK(holds(flushed.errors, "space"));
  CHECK(holds(mount.status().text("/flush_trouble"), "space"));
  CHECK(difference(read_file(mount / "file"), content) == "");

  const Outcome unmounted = mount.unmount();
  CHECK(unmounted.status == 1);
  CHECK(holds(unmounted.errors, "the journal in " + mount.invocation().settings.at("client.cache_dir")));
  CHECK_FALSE(is_mounted(mount.path()));

  // The command that the message gives is the way to resume.
  const size_t begin = unmounted.errors.find('`') + 1;
  origin.resize(2 * MiB);
  shell("/", unmounted.errors.substr(begin, unmounted.errors.rfind('`') - begin));
  CHECK(difference(read_file(origin.path() + "/file"), content) == "");
}

TEST_CASE("changes that lost to another writer are listed as conflicts until the user settles them") {
  Session session(with_link(delaying({{"delegation.lease", "1s"}})));
  ForegroundProxy& client = session.add_client();
  NfsCaller loser(client.endpoint());
  NfsCaller winner(session.add_near_client().endpoint());
  const FileHandle file = put(loser, "shared", "the loser's");
  put(loser, "direct", "the loser's too");
  session.wan().cut(Cut::reset);
  REQUIRE(winner.write(file, 0, "the winner's").status == NFS3_OK);
  write_file(session.at_origin("direct"), "made at the origin");
  session.wan().restore();

  CHECK(holds(flush(client), "tailorfs conflicts"));
  CHECK(client.status().number("/conflicts") == 2);
  CHECK(loser.commit(file).status == NFS3ERR_IO);
  CHECK(open_and_read(loser, file) == "the winner's");
  CHECK(read_file(session.at_origin("direct")) == "made at the origin");

  client.stop();
  CHECK(holds(flush(client), "tailorfs conflicts"));
  CHECK(holds(command(client, "conflicts").output, "another writer changed the file first"));
  const Json listed(command(client, "conflicts", {"--json"}).output);
  const bool shared_is_first = listed.text("/0/path").ends_with("shared");
  const std::string shared = listed.text(shared_is_first ? "/0/name" : "/1/name");
  const std::string direct = listed.text(shared_is_first ? "/1/name" : "/0/name");

  const Mount& mount = session.add_mount();
  CHECK(holds(command(client, "conflicts", {"--move", shared, "--to", mount.path()}).errors, "exists already"));
  CHECK(command(client, "conflicts", {"--move", shared, "--to", mount / "mine"}).errors == "");
  CHECK(shell(mount.path(), "cat shared mine") == "the winner'sthe loser's");
  CHECK(command(client, "conflicts", {"--drop", shared}).status == 1);
  CHECK(command(client, "conflicts", {"--drop", direct}).status == 0);
  CHECK(fs::is_empty(client.folder() + "/conflicts"));
  CHECK(flush(client) == "");
}

TEST_CASE("a writer that outruns the link is slowed, so that flush_after holds") {
  SessionOptions options = delaying({{"client.flush_after", "400ms"}});
  options.link = netem::LinkShape{.round_trip = 4ms, .bits_per_second = 48'000'000};
  Session session(options);
  const ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const std::string content = random_bytes(8 * MiB);
  const FileHandle file = put(nfs, "file", "");
  for (size_t at = 0; at < content.size(); at += MiB / 2)
    REQUIRE(nfs.write(file, at, content.substr(at, MiB / 2), UNSTABLE).status == NFS3_OK);

  // The link carries 2.4 MB within flush_after.
  CHECK(session.wan().traffic().bytes_up > 5 * MiB);
  CHECK(eventually([&] { return dirty_bytes(client) == 0; }));
  CHECK(difference(read_file(session.at_origin("file")), content) == "");
}

TEST_CASE("a file that another client wants overtakes a long flush") {
  SessionOptions options = delaying();
  options.link = netem::LinkShape{.round_trip = 4ms, .bits_per_second = 8'000'000};
  Session session(options);
  const ForegroundProxy& client = session.add_client();
  NfsCaller writer(client.endpoint());
  NfsCaller reader(session.add_near_client().endpoint());
  const FileHandle large = put(writer, "large", "");
  for (size_t i = 0; i < 6; ++i) REQUIRE(writer.write(large, i * MiB, random_bytes(MiB, i + 1)).status == NFS3_OK);
  const Process flushing("flush.log", client.invocation().command("flush"));
  REQUIRE(eventually([&] { return fs::file_size(session.at_origin("large")) > 0; }));

  CHECK(open_and_read(reader, put(writer, "small", "wanted")) == "wanted");
  CHECK(fs::file_size(session.at_origin("large")) < 6 * MiB);
}

TEST_CASE("delayed appends land once, after the origin was down for longer than the lease and flush_after") {
  Session session(delaying({{"delegation.lease", "1s"}, {"client.flush_after", "200ms"}},
                           {.consistency = "delegation", .origin = Origin::ganesha}));
  const ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const FileHandle file = put(nfs, "log", "one\n");
  session.ganesha().kill();
  auto appending = std::async(std::launch::async, [&] {
    const nfsstat3 first = nfs.write(file, 4, "two\n").status;
    std::this_thread::sleep_for(1s);
    return first == NFS3_OK ? nfs.write(file, 8, "three\n").status : first;
  });
  CHECK(eventually([&] { return client.status().number("/dirty_age_ms") > 1500; }));

  session.ganesha().start();
  CHECK(appending.get() == NFS3_OK);
  CHECK(flush(client) == "");
  CHECK(read_file(session.at_origin("log")) == "one\ntwo\nthree\n");
}

TEST_CASE("when the cache's disk is full, reads go on, writes go through, and the log stays short") {
  SmallDisk cache(2 * MiB);
  Session session(delaying());
  const std::string content = random_bytes(4 * MiB);
  write_file(session.at_origin("read"), content);
  ForegroundProxy& client = session.add_client({{"client.cache_dir", cache.path()}});
  NfsCaller nfs(client.endpoint());
  const FileHandle file = put(nfs, "written", "");
  for (size_t at = 0; at < content.size(); at += 256 * KiB)
    REQUIRE(nfs.write(file, at, content.substr(at, 256 * KiB)).status == NFS3_OK);
  CHECK(difference(open_and_read(nfs, find(nfs, "read")), content) == "");
  CHECK(flush(client) == "");
  CHECK(difference(read_file(session.at_origin("written")), content) == "");
  CAPTURE(client.process().errors());
  CHECK(std::ranges::count(client.process().errors(), '\n') < 12);

  cache.resize(32 * MiB);
  CHECK(eventually([&] { return nfs.write(file, 0, "again").status == NFS3_OK && dirty_bytes(client) > 0; }));
}

}  // namespace
}  // namespace tailorfs::lab
