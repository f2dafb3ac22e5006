// Proxies that run out of file descriptors or of room, whose clocks are stepped, or that are suspended.
#include <sys/resource.h>

#include <filesystem>
#include <fstream>

#include "common/storage/lmdb_table.h"
#include "test/e2e/mishaps.h"
#include "test/e2e/small_disk.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

// While it lives, the process can open about `spare` more files.
class DescriptorShortage {
 public:
  DescriptorShortage(pid_t process, rlim_t spare) : process_(process) {
    rlim_t first_free = 0;
    while (std::filesystem::is_symlink(fmt::format("/proc/{}/fd/{}", process, first_free))) ++first_free;
    check_call(prlimit(process, RLIMIT_NOFILE, nullptr, &usual_), "asking for a limit");
    const rlimit lower{first_free + spare, usual_.rlim_max};
    check_call(prlimit(process, RLIMIT_NOFILE, &lower, nullptr), "lowering a limit");
  }
  DescriptorShortage(const DescriptorShortage&) = delete;
  ~DescriptorShortage() { prlimit(process_, RLIMIT_NOFILE, &usual_, nullptr); }

 private:
  pid_t process_;
  rlimit usual_{};
};

// Restarts a proxy under libfaketime. Its calendar time, and no other clock, then follows `step_to`.
class SteppedClock {
 public:
  explicit SteppedClock(ForegroundProxy& proxy) : path_(scratch_path("clock")) {
    step_to("+0");
    const Settings variables = {{"LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1"},
                                {"FAKETIME_TIMESTAMP_FILE", path_},
                                {"FAKETIME_NO_CACHE", "1"},
                                {"FAKETIME_DONT_FAKE_MONOTONIC", "1"},
                                {"NO_FAKE_STAT", "1"}};
    proxy.stop();
    for (const auto& [name, value] : variables) setenv(name.c_str(), value.c_str(), 1);
    proxy.start();
    for (const auto& [name, value] : variables) unsetenv(name.c_str());
  }

  void step_to(const std::string& offset) {
    write_file(path_ + ".new", offset);
    std::filesystem::rename(path_ + ".new", path_);
  }

 private:
  std::string path_;
};

TEST_CASE("a client that is out of file descriptors goes on reading and writing, and loses nothing") {
  Session session(delaying_names());
  const std::string content = random_bytes(300 * KiB);
  write_file(session.at_origin("read"), content);
  ForegroundProxy& client = session.add_client({{"client.cache_size", "4MiB"}});
  NfsCaller nfs(client.endpoint());
  put_delayed(session, nfs, "before", "data");
  {
    const DescriptorShortage shortage(client.process().pid(), 0);
    CHECK(difference(open_and_read(nfs, find(nfs, "read")), content) == "");
    // This needs a new segment of the journal.
    const FileHandle file = put(nfs, "during", "");
    CHECK(nfs.write(file, 0, content).status == NFS3_OK);
    CHECK(difference(open_and_read(nfs, file), content) == "");
    CHECK(holds(client.process().errors(), "Too many open files"));
  }
  if (GENERATE(false, true)) client.crash_and_restart();
  CHECK(flush(client) == "");
  CHECK(read_file(session.at_origin("before")) == "data");
  CHECK(difference(read_file(session.at_origin("during")), content) == "");
}

TEST_CASE("a server that is out of file descriptors holds calls, and refuses no delayed change") {
  Session session(delaying_names());
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  put_delayed(session, nfs, "file", "data");

  std::optional<DescriptorShortage> shortage(std::in_place, session.server().process().pid(), GENERATE(0, 1));
  auto flushing = std::async(std::launch::async, [&] { return flush(client); });
  CHECK(eventually([&] { return holds(session.server().process().errors(), "out of file descriptors"); }));
  shortage.reset();
  CHECK(flushing.get() == "");
  CHECK(read_file(session.at_origin("file")) == "data");
}

TEST_CASE("a server that is out of file descriptors holds a call for a file that it must search for") {
  Session session({.consistency = "close-to-open"});
  write_file(session.at_origin("file"), "data");
  NfsCaller nfs(session.add_client().endpoint());
  const FileHandle file = find(nfs, "file");
  session.server().stop();
  std::filesystem::rename(session.at_origin("file"), session.at_origin("moved"));
  session.server().start();
  must_work(nfs.getattr(nfs.root()));

  std::optional<DescriptorShortage> shortage(std::in_place, session.server().process().pid(), 1);
  auto asking = std::async(std::launch::async, [&] { return nfs.getattr(file).status; });
  CHECK(eventually([&] { return holds(session.server().process().errors(), "out of file descriptors"); }));
  shortage.reset();
  CHECK(asking.get() == NFS3_OK);
}

TEST_CASE("a client that starts with too few file descriptors leaves what it had synced for the next start",
          "[unsanitized]") {
  Session session({.consistency = "whole-file"});
  const Mount& mount = crash_with_synced_copy(session);
  constexpr int kFewest = 5;
  int limit = kFewest;
  for (; limit < 40; ++limit) {
    Command flushing = mount.invocation().command("flush");
    flushing.insert(flushing.begin(), {"prlimit", fmt::format("--nofile={}", limit), "--core=0"});
    if (run(flushing).status == 0) break;
  }
  CHECK(limit > kFewest);
  CHECK(flush(mount) == "");
  CHECK(read_file(session.at_origin("file")) == "new");
}

TEST_CASE("whole-file: on a disk that is smaller than cache_size, clean data makes room for open files and conflicts") {
  const SmallDisk disk(8 * MiB);
  Session session({.consistency = "whole-file"});
  const auto content = [](int number) { return random_bytes(MiB, number); };
  for (int number = 0; number < 10; ++number) write_file(session.at_origin(std::to_string(number)), content(number));
  write_file(session.at_origin("oversized"), random_bytes(12 * MiB));
  const Mount& mount = session.add_mount({{"client.cache_dir", disk.path()}});

  CHECK(holds(run({"cat", mount / "oversized"}).errors, "No space left"));
  for (int number = 0; number < 10; ++number) {
    const std::string name = std::to_string(number);
    CHECK(difference(read_file(mount / name), content(number)) == "");
    write_file(mount / name, content(10 + number));
    CHECK(difference(read_file(session.at_origin(name)), content(10 + number)) == "");
  }

  std::ofstream doomed(mount / "0");
  doomed << random_bytes(3 * MiB) << std::flush;
  std::filesystem::remove(session.at_origin("0"));
  doomed.close();
  CHECK(doomed.fail());
  CHECK(mount.status().number("/conflicts") == 1);
}

TEST_CASE("clean data makes room for the conflict of a delayed name") {
  const SmallDisk disk(8 * MiB);
  Session session(delaying_names());
  write_file(session.at_origin("large"), random_bytes(2 * MiB));
  const Mount& mount = session.add_mount({{"client.cache_dir", disk.path()}});
  REQUIRE(read_file(mount / "large").size() == 2 * MiB);
  REQUIRE(eventually([&] {
    shell(mount.path(), "touch first; tailorfs flush .; rm first");
    return mount.status().number("/dirty_names") > 0;
  }));
  REQUIRE(holds(run({"cp", "/dev/zero", disk.path() + "/filler"}).errors, "No space left"));
  write_file(session.at_origin("first"), "a direct writer's");
  CHECK(holds(run({"tailorfs", "flush", mount.path()}).errors, "did not reach the origin"));
  CHECK(mount.status().number("/conflicts") == 1);
}

TEST_CASE("a conflict that does not fit where it is moved is kept, and the message says why") {
  const SmallDisk disk(MiB);
  Session session(delaying());
  const Mount& mount = session.add_mount();
  const std::string content = random_bytes(2 * MiB);
  write_file(mount / "file", content);
  write_file(session.at_origin("file"), "a direct writer's");
  REQUIRE(run({"tailorfs", "flush", mount.path()}).status == 1);
  const std::string copy = Json(output_of({"tailorfs", "conflicts", mount.path(), "--json"})).text("/0/copy");
  CHECK(
      holds(run({"tailorfs", "conflicts", mount.path(), "--move", copy, "--to", disk.path()}).errors, "No space left"));
  CHECK(std::filesystem::is_empty(disk.path()));
  CHECK(difference(read_file(copy), content) == "");
}

TEST_CASE("a table that fills its disk in the middle of a write says that the disk is full") {
  const SmallDisk disk(MiB);
  const std::unique_ptr<Table> table = std::move(*open_lmdb_table(disk.path() + "/table"));
  CHECK(table->apply({{"key", std::string(2 * MiB, 'v')}}).error().code == ENOSPC);
}

TEST_CASE("steps of either proxy's clock lose no delayed write, and hide no change", "[unsanitized]") {
  Session session(delaying_names());
  SteppedClock server_clock(session.server());
  ForegroundProxy& client = session.add_client();
  SteppedClock client_clock(client);
  NfsCaller writer(client.endpoint());
  NfsCaller reader(session.add_client().endpoint());
  constexpr int64_t kDay = 86400;

  for (const int days : {400, -400, 0}) {
    CAPTURE(days);
    const std::string name = fmt::format("file{}", days);
    const FileHandle file = put(writer, name, "before");
    client_clock.step_to(fmt::format("{:+}d", days));
    server_clock.step_to(fmt::format("{:+}d", -days));
    CHECK(open_and_read(reader, find(reader, name)) == "before");

    const FileHandle own = put(writer, name + "-own", "own");
    const int64_t ahead = int64_t{writer.getattr(own).attributes.mtime.seconds} - std::time(nullptr);
    CHECK(std::abs(ahead - days * kDay) < kDay);
    REQUIRE(writer.write(file, 0, "after!").status == NFS3_OK);
    CHECK(open_and_read(reader, file) == "after!");
  }
  CHECK(flush(client) == "");
  CHECK(shell(session.at_origin(), "cat file*") == "after!ownafter!ownafter!own");
}

TEST_CASE("a client that was suspended past its lease shows nothing stale, and loses no delayed write") {
  Session session(delaying({{"delegation.lease", "1s"}}));
  ForegroundProxy& client = session.add_client();
  NfsCaller sleeper(client.endpoint());
  NfsCaller other(session.add_client({{"client.write_back", "none"}}).endpoint());
  const FileHandle read = put(other, "read", "old");
  REQUIRE(open_and_read(sleeper, read) == "old");
  put(sleeper, "own", "the sleeper's");
  const FileHandle contested = put(sleeper, "contested", "the sleeper's");

  check_call(kill(client.process().pid(), SIGSTOP), "suspending the client");
  REQUIRE(other.write(read, 0, "new").status == NFS3_OK);
  REQUIRE(other.write(contested, 0, "the other's").status == NFS3_OK);
  auto reading = std::async(std::launch::async, [&] { return open_and_read(sleeper, read); });
  CHECK(is_held(reading));
  check_call(kill(client.process().pid(), SIGCONT), "resuming the client");

  CHECK(reading.get() == "new");
  CHECK(holds(flush(client), "changes to 1 file did not reach the origin"));
  CHECK(shell(session.at_origin(), "cat own contested") == "the sleeper'sthe other's");
  CHECK(read_file(Json(command(client, "conflicts", {"--json"}).output).text("/0/copy")) == "the sleeper's");
}

}  // namespace
}  // namespace tailorfs::lab
