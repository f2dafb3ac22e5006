// Real programs that lock files on two FUSE mounts, and through the library.
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/sendfile.h>

#include <csignal>

#include "common/base/unique_fd.h"
#include "test/e2e/variants.h"
#include "test/lab/library.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

struct TwoMounts {
  explicit TwoMounts(const SessionOptions& options = {.consistency = "delegation"})
      : session(options), a(session.add_mount()), b(session.add_mount()) {}

  // Runs a script on both at once, and gives both outputs.
  std::string on_both(const std::string& script, const std::function<void()>& meanwhile = {}) const {
    const auto in = [&](const Mount& mount) { return Command{"bash", "-ec", "cd $0; " + script, mount.path()}; };
    Process one("one", in(a));
    Process two("two", in(b));
    while (meanwhile && (one.running() || two.running())) meanwhile();
    for (Process* each : {&one, &two}) {
      const int status = each->wait(kProgramPatience);
      INFO(each->errors());
      REQUIRE(status == 0);
    }
    return one.output() + two.output();
  }
  uint64_t waiters() { return session.server().status().number("/locks/waiting"); }

  Session session;
  Mount& a;
  Mount& b;
};

SessionOptions each_locking_session() {
  return GENERATE(SessionOptions{.consistency = "delegation", .origin = Origin::ganesha},
                  SessionOptions{.origin = Origin::ganesha, .profile = "team"}, SessionOptions{.profile = "vm-image"},
                  SessionOptions{.consistency = kPolling, .settings = {{"client.write_back", "data"}}},
                  SessionOptions{.consistency = kCloseToOpen}, SessionOptions{.consistency = "whole-file"});
}

UniqueFd open_to_lock(const std::string& path, int flags = O_RDWR | O_CREAT) {
  UniqueFd fd(open(path.c_str(), flags | O_CLOEXEC, 0644));
  REQUIRE(fd);
  return fd;
}

// Gives the errno, or zero.
int lock_byte(const UniqueFd& fd, int command, short type, off_t start) {
  struct flock range{.l_type = type, .l_start = start, .l_len = 1};
  return fcntl(fd.get(), command, &range) == 0 ? 0 : errno;
}

TEST_CASE("two mounts that count under flock lose no step, with the lock on the counter or beside it") {
  const SessionOptions options = each_locking_session();
  CAPTURE(options.consistency, options.profile);
  const TwoMounts two(options);
  shell(two.a.path(), "echo 0 >own; echo 0 >beside; touch lock; tailorfs flush .");
  two.on_both(R"(for _ in {1..30}; do
                   flock own sh -c 'n=$(cat own); echo $((n + 1)) >own'
                   flock lock sh -c 'n=$(cat beside); echo $((n + 1)) >beside'
                 done)");
  CHECK(shell(two.b.path(), "flock own cat own; flock lock cat beside") == "60\n60\n");
}

TEST_CASE("SQLite keeps every commit that it acknowledged on two mounts, also while the server is killed") {
  const SessionOptions options = each_locking_session();
  CAPTURE(options.consistency, options.profile);
  TwoMounts two(options);
  for (const std::string mode : {"delete", "wal"}) {
    CAPTURE(mode);
    const std::string sqlite = fmt::format("sqlite3 -cmd '.timeout 2000' -cmd '.log stderr' {}.db", mode);
    shell(two.a.path(), fmt::format("{} 'pragma journal_mode={}; create table t(v)'; tailorfs flush .", sqlite, mode));
    // One process for each commit, and one that stays for several. Only a lock may turn either away.
    const std::string script = fmt::format(R"(
      for n in {{1..5}}; do
        echo "insert into t values('$$ $n'); select '$$ $n';"$'\n'"insert into t values('$$ 1$n'); select '$$ 1$n';" |
          {} -bail 2>$TMPDIR/errors.$$ || grep -q -e 'database is locked' -e 'locking protocol' $TMPDIR/errors.$$ ||
          {{ cat $TMPDIR/errors.$$ >&2; exit 1; }}
      done)",
                                           sqlite);
    const auto calls = [&] { return two.a.calls("LOCK") + two.b.calls("LOCK"); };
    uint64_t kill_at = calls() + 10;
    const std::string acknowledged = two.on_both("TMPDIR=" + two.session.new_folder(mode) + script, [&] {
      if (calls() < kill_at) return;
      two.session.server().crash_and_restart();
      kill_at = calls() + 60;
    });
    write_file(two.b / "acknowledged", acknowledged);
    CHECK(std::ranges::count(acknowledged, '\n') >= (mode == "wal" ? 10 : 14));
    CHECK(shell(two.b.path(), sqlite + " 'pragma integrity_check'") == "ok\n");
    CHECK(shell(two.b.path(), sqlite + " 'select v from t' | sort") == shell(two.b.path(), "sort acknowledged"));
  }
}

TEST_CASE_METHOD(TwoMounts, "through FUSE each kind of lock ends when POSIX says") {
  UniqueFd here = open_to_lock(a / "file");
  const UniqueFd there = open_to_lock(b / "file");
  REQUIRE(lock_byte(here, F_SETLK, F_WRLCK, 0) == 0);
  REQUIRE(lock_byte(here, F_OFD_SETLK, F_WRLCK, 1) == 0);
  REQUIRE(flock(here.get(), LOCK_EX) == 0);
  CHECK(lock_byte(there, F_SETLK, F_RDLCK, 0) == EAGAIN);
  struct flock asked{.l_type = F_RDLCK, .l_start = 1};
  REQUIRE(fcntl(there.get(), F_GETLK, &asked) == 0);
  CHECK(std::tuple(asked.l_type, asked.l_start, asked.l_len) == std::tuple(F_WRLCK, 1, 1));

  open_to_lock(a / "file", O_RDONLY);
  CHECK(lock_byte(there, F_SETLK, F_RDLCK, 0) == 0);
  UniqueFd twin(dup(here.get()));
  here = UniqueFd();
  CHECK(lock_byte(there, F_SETLK, F_RDLCK, 1) == EAGAIN);
  CHECK(flock(there.get(), LOCK_SH | LOCK_NB) != 0);
  twin = UniqueFd();
  CHECK(lock_byte(there, F_SETLKW, F_RDLCK, 1) == 0);
  CHECK(flock(there.get(), LOCK_SH | LOCK_NB) == 0);
}

TEST_CASE("a lock is free straight after the close of a file whose read-ahead is still under way") {
  Session session(with_link({.consistency = "delegation", .settings = {{"client.prefetch", "none"}}}, 100ms));
  write_file(session.at_origin("file"), random_bytes(8 * MiB));
  const Mount& mount = session.add_mount();
  for (const off_t offset : {0 * MiB, 3 * MiB, 6 * MiB}) {
    const UniqueFd file = open_to_lock(mount / "file", O_RDONLY);
    REQUIRE(flock(file.get(), LOCK_EX | LOCK_NB) == 0);
    REQUIRE(posix_fadvise(file.get(), offset, 128 * KiB, POSIX_FADV_WILLNEED) == 0);
  }
}

TEST_CASE_METHOD(TwoMounts, "status shows a holder and its waiters, whom a signal or the holder's death sets free") {
  Process holder("holder", {"flock", "--no-fork", a / "file", "sleep", "600"});
  REQUIRE(eventually([&] { return a.status().number("/locks/held") == 1; }));
  CHECK(run({"flock", "--timeout", "0.1", b / "file", "true"}).status == 1);
  Process killed("killed", {"flock", b / "file", "true"});
  Process patient("patient", {"flock", b / "file", "true"});
  REQUIRE(
      eventually([&] { return waiters() == 2 && holds(output_of({"tailorfs", "status", b.path()}), "waits for"); }));

  const std::string who = fmt::format("process {} of client {}", holder.pid(), a.status().text("/id"));
  const std::string at_server = output_of(session.server().invocation().command("status", {"--server"}));
  CHECK(holds(at_server, who + " has an exclusive flock on /file"));
  CHECK(holds(output_of({"tailorfs", "status", b.path()}), "wants an exclusive flock on /file, and waits for " + who));
  CHECK(a.status().number("/locks/holders/0/pid") == static_cast<uint64_t>(holder.pid()));

  CHECK(killed.end(SIGKILL) == 128 + SIGKILL);
  CHECK(eventually([&] { return waiters() == 1; }));
  holder.end(SIGKILL);
  CHECK(patient.wait() == 0);
}

TEST_CASE("what is stored in a mapping follows the lock, and so does the size") {
  const SessionOptions options = each_locking_session();
  CAPTURE(options.consistency, options.profile);
  TwoMounts two(options);
  write_file(two.a / "file", std::string(4096, 0));
  shell(two.a.path(), "tailorfs flush .");
  const std::array files{open_to_lock(two.a / "file"), open_to_lock(two.b / "file")};
  std::array<char*, 2> pages{};
  for (size_t side = 0; side < 2; ++side)
    pages.at(side) =
        static_cast<char*>(mmap(nullptr, 4096, PROT_READ | PROT_WRITE, MAP_SHARED, files.at(side).get(), 0));
  for (int turn = 0; turn < 8; ++turn) {
    REQUIRE(flock(files.at(turn % 2).get(), LOCK_EX) == 0);
    CHECK(pages.at(turn % 2)[0]++ == turn);
    REQUIRE(flock(files.at(turn % 2).get(), LOCK_UN) == 0);
  }

  // Neither a mapping nor a splice asks for the size.
  REQUIRE(flock(files[0].get(), LOCK_EX) == 0);
  REQUIRE(pwrite(files[0].get(), "grown", 5, 3 * KiB + 4096) == 5);
  REQUIRE(flock(files[0].get(), LOCK_UN) == 0);
  REQUIRE(flock(files[1].get(), LOCK_SH) == 0);
  const UniqueFd copy(memfd_create("copy", MFD_CLOEXEC));
  CHECK(sendfile(copy.get(), files[1].get(), nullptr, MiB) == 3 * KiB + 4096 + 5);
  for (char* page : pages) munmap(page, 4096);
}

TEST_CASE_METHOD(TwoMounts, "the library and a mount exclude each other, and see their deadlock") {
  const UniqueFd mounted = open_to_lock(a / "file");
  const Library library(session.new_client());
  const int fd = library.open("file", O_RDWR);
  REQUIRE(tailorfs_flock(library, fd, LOCK_SH) == 0);
  CHECK(flock(mounted.get(), LOCK_EX | LOCK_NB) != 0);

  struct flock second{.l_type = F_WRLCK, .l_start = 1, .l_len = 1};
  REQUIRE(tailorfs_fcntl_lock(library, fd, F_SETLK, &second) == 0);
  REQUIRE(lock_byte(mounted, F_SETLK, F_WRLCK, 0) == 0);
  auto waiting = std::async(std::launch::async, [&] {
    struct flock first{.l_type = F_WRLCK, .l_len = 1};
    return tailorfs_fcntl_lock(library, fd, F_SETLKW, &first);
  });
  CHECK(eventually([&] { return waiters() == 1; }));
  CHECK(lock_byte(mounted, F_SETLKW, F_WRLCK, 1) == EDEADLK);
  REQUIRE(lock_byte(mounted, F_SETLK, F_UNLCK, 0) == 0);
  CHECK(waiting.get() == 0);

  CHECK(tailorfs_fcntl_lock(library, fd, F_SETLK, nullptr) == -EFAULT);
  CHECK(tailorfs_fcntl_lock(library, fd, F_SETFL, &second) == -EINVAL);
  CHECK(tailorfs_fcntl_lock(library, library.open("file", O_RDONLY), F_SETLK, &second) == -EBADF);
}

TEST_CASE("a mount whose locks stay local says so, with the remedy") {
  Session session({.consistency = "delegation"});
  const Invocation client = session.new_client({{"client.locks", "local"}}).only_for_client();
  const std::string point = session.new_folder("point");
  const std::string remedy = "hold on this mount only, as `client.locks: local` asks; to share them, set it to";
  CHECK(holds(output_of(client.command("mount", {point, "--via", "fuse"})), "File locks " + remedy));
  CHECK(holds(output_of({"tailorfs", "status", point}), remedy));
  CHECK(run({"flock", point + "/file", "flock", "--nonblock", point + "/file", "true"}).status == 1);
  CHECK(run({"flock", point + "/file", "flock", "--nonblock", session.add_mount() / "file", "true"}).status == 0);
  output_of({"tailorfs", "umount", point});
  CHECK(session.add_client().status().text("/local_locks") == "nfs_mount");
}

}  // namespace
}  // namespace tailorfs::lab
