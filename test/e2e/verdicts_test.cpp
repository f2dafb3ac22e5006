// Flush, umount and run succeed only when nothing that a program wrote is missing at the origin.
#include <fcntl.h>
#include <sys/mman.h>

#include <filesystem>

#include "common/base/unique_fd.h"
#include "test/e2e/mishaps.h"
#include "test/e2e/small_disk.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

Outcome flush_at(const std::string& target) { return run({"tailorfs", "flush", target}); }

// Writes go through, to an origin that has the empty file `log` and no room.
struct FullOrigin {
  FullOrigin() {
    write_file(origin.path() + "/log", "");
    write_file(origin.path() + "/filler", random_bytes(64 * KiB));
  }

  SmallDisk origin{64 * KiB};
  Session session{{.consistency = "delegation", .settings = {{"server.export", origin.path()}}}};
};

TEST_CASE_METHOD(FullOrigin, "the next flush names a file whose write the origin refused, open or closed") {
  Mount& mount = session.add_mount();
  UniqueFd log(open((mount / "log").c_str(), O_WRONLY | O_CLOEXEC));
  REQUIRE(write(log.get(), "lost", 4) == 4);
  if (GENERATE(false, true)) log = UniqueFd();

  const Outcome flushed = flush_at(mount.path());
  CHECK(flushed.status == 1);
  CHECK(holds(flushed.errors, "/log"));
  CHECK(holds(flushed.errors, "space"));
  CHECK(flush_at(mount.path()).status == 0);
  log = UniqueFd();
  CHECK(mount.unmount().status == 0);
}

TEST_CASE_METHOD(FullOrigin, "umount and run fail after a refused write whose close a shell has ignored") {
  Mount& mount = session.add_mount();
  shell(mount.path(), "echo lost >log");
  const Outcome unmounted = mount.unmount();
  CHECK(unmounted.status == 1);
  CHECK(holds(unmounted.errors, "space"));

  Command job = session.new_client().command("run", {mount.path()});
  job.insert(job.end(), {"--", "sh", "-ec", "echo lost >" + mount / "log"});
  const Outcome ran = run(job);
  CHECK(ran.status == 1);
  CHECK(holds(ran.errors, "space"));
}

TEST_CASE_METHOD(FullOrigin, "the news of a refused write outlives the client") {
  Mount& mount = session.add_mount();
  shell(mount.path(), "echo lost >log");
  crash(mount);
  const bool unmounts = GENERATE(false, true);
  CHECK(holds(unmounts ? mount.unmount().errors : flush(mount), "/log"));
  CHECK(flush(mount) == "");
}

TEST_CASE_METHOD(FullOrigin, "run fails for a refused write even after a flush has reported it") {
  const Invocation client = session.new_client();
  const std::string point = session.new_folder("job");
  Command job = client.command("run", {point});
  job.insert(job.end(), {"--", "sh", "-c", "echo lost >$0/log; ! tailorfs flush $0 2>/dev/null", point});
  const Outcome ran = run(job);
  CHECK(ran.status == 1);
  CHECK(holds(ran.errors, "/log"));
}

TEST_CASE("a client that is stopped with writes in its memory leaves the news to the next flush") {
  Session session(with_link({.consistency = "delegation"}));
  write_file(session.at_origin("file"), "");
  Mount& mount = session.add_mount();
  const pid_t client = mount.pid();
  UniqueFd file(open((mount / "file").c_str(), O_WRONLY | O_CLOEXEC));
  session.wan().cut(netem::Relay::Cut::reset);
  REQUIRE(write(file.get(), "lost", 4) == 4);
  REQUIRE(kill(client, SIGTERM) == 0);
  REQUIRE(eventually([&] { return kill(client, 0) != 0; }));
  file = UniqueFd();
  CHECK(holds(flush(mount), "a write to the mount failed"));
}

TEST_CASE_METHOD(FullOrigin, "flush fails for each store into a mapping that is dropped") {
  const Mount& mount = session.add_mount();
  std::filesystem::resize_file(mount / "log", 1);
  const UniqueFd file(open((mount / "log").c_str(), O_RDWR | O_CLOEXEC));
  void* mapping = mmap(nullptr, 1, PROT_WRITE, MAP_SHARED, file.get(), 0);
  REQUIRE(mapping != MAP_FAILED);
  // The origin refuses the first, and the open that has failed the second.
  for (const char letter : {'a', 'b'}) {
    *static_cast<char*>(mapping) = letter;
    CHECK(msync(mapping, 1, MS_SYNC) == -1);
    CHECK(holds(flush(mount), "/log"));
  }
  munmap(mapping, 1);
}

TEST_CASE("flush sends what a program has stored in a shared mapping") {
  Session session(delaying());
  write_file(session.at_origin("file"), "old");
  const Mount& mount = session.add_mount();
  // It starts early, since a new process would inherit the mapping, and write it back as it lets go.
  const std::string go = session.new_folder("sign") + "/go";
  const std::string script = "until [ -e $0 ]; do sleep 0.01; done; exec tailorfs flush $1";
  Process flushing("flush.log", {"sh", "-c", script, go, mount.path()});
  const UniqueFd file(open((mount / "file").c_str(), O_RDWR | O_CLOEXEC));
  void* mapping = mmap(nullptr, 3, PROT_WRITE, MAP_SHARED, file.get(), 0);
  REQUIRE(mapping != MAP_FAILED);
  std::ranges::copy(std::string_view("new"), static_cast<char*>(mapping));

  write_file(go, "");
  CHECK(flushing.wait() == 0);
  CHECK(read_file(session.at_origin("file")) == "new");
  munmap(mapping, 3);
}

TEST_CASE("after a conflict, a new open writes the origin's version, and an older one can no longer change it") {
  Session session(delaying());
  write_file(session.at_origin("report"), "base\n");
  const Mount& mount = session.add_mount();
  const UniqueFd older(open((mount / "report").c_str(), O_WRONLY | O_CLOEXEC));
  REQUIRE(write(older.get(), "mine\n", 5) == 5);
  REQUIRE(fsync(older.get()) == 0);
  write_file(session.at_origin("report"), "the origin's\n");
  REQUIRE(holds(flush(mount), "tailorfs conflicts"));
  const std::string name = Json(command(mount, "conflicts", {"--json"}).output).text("/0/name");
  REQUIRE(command(mount, "conflicts", {"--drop", name}).status == 0);

  const UniqueFd newer(open((mount / "report").c_str(), O_WRONLY | O_APPEND | O_CLOEXEC));
  CHECK(write(newer.get(), "new\n", 4) == 4);
  CHECK(fsync(newer.get()) == 0);
  CHECK(write(older.get(), "more\n", 5) == -1);
  CHECK(ftruncate(older.get(), 1) == -1);
  CHECK(flush(mount) == "");
  CHECK(read_file(session.at_origin("report")) == "the origin's\nnew\n");
}

TEST_CASE("a session file that lies in another session's mount names its own session") {
  Session home(delaying());
  Session job(delaying());
  const Mount& home_mount = home.add_mount();
  const Mount& job_mount = job.add_mount();
  write_file(job_mount / "result", "precious");
  Invocation moved = job_mount.invocation();
  moved.session_file = home_mount / "job.yaml";
  write_file(moved.session_file, read_file(job_mount.invocation().session_file));

  CHECK(run(moved.command("flush")).status == 0);
  CHECK(read_file(job.at_origin("result")) == "precious");
  // Without its options it leads to a cache that was never used.
  CHECK(holds(flush_at(moved.session_file).errors, "no client has run in"));
  CHECK(run({"tailorfs", "flush", home_mount.path(), "--set", "client.cache_dir=/elsewhere"}).status == 2);
  CHECK(run({"tailorfs", "warm", moved.session_file}).status == 0);
}

TEST_CASE("flush and umount fail when the cache folder has been emptied under the client") {
  Session session(with_link(delaying()));
  Mount& mount = session.add_mount();
  write_file(mount / "file", "data");
  session.wan().cut(netem::Relay::Cut::reset);
  shell(mount.invocation().settings.at("client.cache_dir"), "rm -r ./*");

  CHECK(holds(flush(mount), "has been emptied"));
  const Outcome unmounted = mount.unmount();
  CHECK(unmounted.status == 1);
  CHECK(holds(unmounted.errors, "may be lost"));
}

TEST_CASE("flush does not take a job's cache that it may not look into for an empty one") {
  Session session(delaying({}, {.consistency = "delegation", .user = kAlice}));
  const std::string cache = session.add_client().invocation().settings.at("client.cache_dir");
  const std::string& file = session.server().invocation().session_file;
  shell("/", fmt::format("sed -i 's|# cache_dir: .*|cache_dir: {0}|' {1}; mkdir -m 755 {0}@2", cache, file));
  const Command flushing = as_user(kAlice, {"tailorfs", "flush", file});
  CHECK(run(flushing).status == 0);
  std::filesystem::permissions(cache + "@2", std::filesystem::perms::owner_all);
  CHECK(holds(run(flushing).errors, "belongs to another user"));
}

}  // namespace
}  // namespace tailorfs::lab
