// Whole-file sessions and the retry limit, through each front and through crashes of real processes.
#include <csignal>
#include <filesystem>
#include <set>

#include "common/base/unique_fd.h"
#include "test/e2e/variants.h"
#include "test/lab/faults.h"
#include "test/lab/library.h"

namespace tailorfs::lab {
namespace {

constexpr const char* kWholeFile = "whole-file";

int open_or_fail(const std::string& path, int flags) {
  const int fd = open(path.c_str(), flags | O_CLOEXEC, 0644);
  check_call(fd, "opening " + path);
  return fd;
}

void write_at(int fd, uint64_t offset, std::string_view data) {
  REQUIRE(pwrite(fd, data.data(), data.size(), offset) == std::ssize(data));
}

std::string content_of(int fd) {
  std::string content(4 * MiB, 0);
  const ssize_t count = pread(fd, content.data(), content.size(), 0);
  check_call(count, "reading");
  content.resize(count);
  return content;
}

int error_of(int result) { return result < 0 ? errno : 0; }

// As the kernel does: it writes everything again if a verifier has changed.
void write_and_commit(NfsCaller& nfs, const FileHandle& file, const std::string& content) {
  constexpr size_t kStep = 256 * KiB;
  for (std::set<std::string> verifiers; verifiers.size() != 1;) {
    verifiers.clear();
    for (size_t offset = 0; offset < content.size(); offset += kStep)
      verifiers.insert(nfs.write(file, offset, content.substr(offset, kStep), UNSTABLE).verifier);
    const NfsReply committed = nfs.commit(file);
    if (committed.status != NFS3_OK) fail("a COMMIT failed");
    verifiers.insert(committed.verifier);
  }
}

TEST_CASE("whole-file through FUSE: an open file keeps its version, and the last close wins whole") {
  Session session(each_origin(kWholeFile));
  const std::string first = random_bytes(MiB + 1);
  write_file(session.at_origin("file"), first);
  std::filesystem::create_hard_link(session.at_origin("file"), session.at_origin("link"));
  const Mount& ours = session.add_mount();
  const Mount& theirs = session.add_mount();

  const UniqueFd reading(open_or_fail(ours / "file", O_RDONLY));
  const std::string second = random_bytes(300 * KiB, 2);
  write_file(theirs / "file", second);
  const int writing = open_or_fail(ours / "file", O_RDWR);
  CHECK(difference(content_of(writing), second) == "");
  write_at(writing, 0, "ours");
  CHECK(fsync(writing) == 0);
  const std::string last = "ours" + second.substr(4);
  CHECK(difference(read_file(ours / "file"), last) == "");
  CHECK(difference(read_file(theirs / "file"), second) == "");

  write_file(theirs / "file", random_bytes(2 * MiB, 3));
  CHECK(difference(content_of(writing), last) == "");
  CHECK(close(writing) == 0);
  CHECK(difference(read_file(session.at_origin("link")), last) == "");
  CHECK(difference(read_file(theirs / "file"), last) == "");
  CHECK(difference(content_of(reading.get()), first) == "");
}

TEST_CASE("whole-file through FUSE: a shell's redirection is stored once, at its last close") {
  Session session({.consistency = kWholeFile});
  write_file(session.at_origin("file"), "old\n");
  const Mount& mount = session.add_mount();
  const std::string look = "cat " + session.at_origin("file");
  CHECK(shell(mount.path(), fmt::format("exec 3>file; {0}; env echo one >&3; {0}; echo two >&3; exec 3>&-; {0}",
                                        look)) == "old\nold\none\ntwo\n");
  CHECK(mount.calls("STORE") == 1);
}

TEST_CASE("whole-file through FUSE: the close of a duplicate descriptor stores nothing, wherever the first one is") {
  Session session({.consistency = kWholeFile});
  const std::string origin = session.at_origin("file");
  write_file(origin, "old\n");
  const Mount& mount = session.add_mount();
  const auto origin_after_half_a_write = [&](int fd) {
    write_at(fd, 0, "new\n");
    close(dup(fd));
    std::string seen = read_file(origin);
    CHECK(close(fd) == 0);
    return seen;
  };
  const auto replace = [&] { return open_or_fail(mount / "file", O_WRONLY | O_TRUNC); };

  SECTION("in another mount namespace") {
    CHECK(shell("/", fmt::format("unshare -m sh -c 'exec 3>{}; env echo new >&3; cat {}'", mount / "file", origin)) ==
          "old\n");
  }
  SECTION("behind many others") {
    std::vector<UniqueFd> others;
    while (others.size() < 300) others.emplace_back(open_or_fail("/dev/null", O_RDONLY));
    CHECK(origin_after_half_a_write(replace()) == "old\n");
  }
  SECTION("opened by a thread that has ended") {
    const UniqueFd fd(std::async(std::launch::async, replace).get());
    write_at(fd.get(), 0, "new\n");
    CHECK(output_of({"cat", origin}) == "old\n");  // Starting a program closes its duplicate.
  }
  SECTION("beside an appender") {
    const UniqueFd appending(open_or_fail(mount / "file", O_WRONLY | O_APPEND));
    CHECK(origin_after_half_a_write(replace()) == "old\n");
    CHECK(read_file(origin) == "new\n");
  }
  CHECK(read_file(origin) == "new\n");
}

TEST_CASE("whole-file through FUSE: set-id bits that are given before the close outlast the store") {
  Session session({.consistency = kWholeFile});
  shell(session.at_origin(), "mkdir -m 777 shared");
  const Mount& mount = session.add_mount();
  output_of(as_user(kAlice, {"sh", "-c", "cd $0; echo data >a; chmod 6755 a; cp -p a b", mount / "shared"}));
  CHECK(shell(session.at_origin(), "stat -c '%a %s' shared/b") == "6755 5\n");
}

TEST_CASE("whole-file through FUSE: ordinary programs do what they do on a local disk") {
  const std::string script = R"sh(
    umask 022; export GIT_AUTHOR_DATE=@0\ +0000 GIT_COMMITTER_DATE=@0\ +0000
    seq 100000 >numbers; echo more >>numbers; sed -i s/^7/seven/ numbers; touch -d @1000 numbers
    cp -p numbers copy; install -m 444 numbers fixed; (umask 577; echo blind >write-only); chmod 600 write-only
    echo patch | dd of=copy bs=1 seek=70000 conv=notrunc status=none; truncate -s 200000 copy; truncate -s 1M copy
    echo far | dd of=sparse bs=1M seek=3 status=none; : >empty; echo longer >cut; echo x >cut
    exec 3<>unlinked; rm unlinked; echo gone >&3; exec 3>&-
    mkdir out; tar c numbers fixed | tar x -C out; stat -c %Y numbers out/numbers
    echo 'int main() { return 0; }' >main.c; cc main.c -o main; ./main; rm main
    git init -q --template=; git add main.c cut; git -c user.name=a -c user.email=b commit -qm first; git fsck; git status -suno
    git rev-parse HEAD)sh";
  const std::string summary = "find * -type f -printf '%p %m %s ' -exec cksum {} ';' | sort; stat -c %Y out/numbers";
  Session session(each_origin(kWholeFile));
  Mount& mount = session.add_mount();
  const std::string twin = scratch_folder("twin");
  CHECK(shell(mount.path(), script) == shell(twin, script));
  CHECK(shell(session.add_mount().path(), summary) == shell(twin, summary));
  CHECK(mount.unmount().status == 0);
  CHECK(shell(session.at_origin(), summary) == shell(twin, summary));
}

TEST_CASE("whole-file through FUSE: a store that does not fit is close's error, and leaves the old file") {
  const std::string small = scratch_folder("small");
  shell(small, "mount -t tmpfs -o size=512k small .");
  const std::string old = random_bytes(300 * KiB);
  write_file(small + "/file", old);
  Session session({.consistency = kWholeFile, .settings = {{"server.export", small}}});
  const Mount& mount = session.add_mount();
  const std::string fresh = random_bytes(MiB, 2);
  const int fd = open_or_fail(mount / "file", O_WRONLY | O_TRUNC);
  write_at(fd, 0, fresh);
  CHECK(error_of(close(fd)) == ENOSPC);
  CHECK(difference(read_file(small + "/file"), old) == "");
  CHECK(difference(read_file(mount / "file"), old) == "");
  const Json conflicts(output_of(mount.invocation().command("conflicts", {"--json"})));
  CHECK(conflicts.text("/0/path") == "file");
  CHECK(difference(read_file(conflicts.text("/0/copy")), fresh) == "");
}

TEST_CASE("whole-file through FUSE: umount and flush know of a synced file whose client has died") {
  Session session({.consistency = kWholeFile});
  Mount& mount = session.add_mount();
  const pid_t daemon = mount.pid();
  const int fd = open_or_fail(mount / "file", O_WRONLY | O_CREAT);
  write_at(fd, 0, "synced");
  REQUIRE(fsync(fd) == 0);
  REQUIRE(kill(daemon, SIGKILL) == 0);
  REQUIRE(eventually([&] { return kill(daemon, 0) != 0; }));
  close(fd);

  CHECK(mount.unmount().status == 1);
  CHECK(read_file(session.at_origin("file")).empty());
  CHECK(run(mount.invocation().command("flush")).status == 0);
  CHECK(read_file(session.at_origin("file")) == "synced");
}

TEST_CASE("whole-file through NFSv3: a COMMIT or a stable WRITE is a close") {
  Session session(each_origin(kWholeFile));
  NfsCaller writer(session.add_client().endpoint());
  NfsCaller reader(session.add_client().endpoint());
  const FileHandle file = put(writer, "file", "0123456789");
  REQUIRE(writer.write(file, 0, "ab", UNSTABLE).status == NFS3_OK);
  CHECK(open_and_read(writer, file) == "ab23456789");
  CHECK(open_and_read(reader, file) == "0123456789");
  REQUIRE(writer.commit(file).status == NFS3_OK);
  CHECK(reader.read(file, 0, 99).data == "0123456789");
  CHECK(open_and_read(reader, file) == "ab23456789");

  REQUIRE(writer.write(file, 2, "cd", UNSTABLE).status == NFS3_OK);
  REQUIRE(reader.write(file, 8, "yz and more").status == NFS3_OK);
  REQUIRE(writer.write(file, 4, "ef").status == NFS3_OK);
  CHECK(open_and_read(reader, file) == "abcdef6789");
  CHECK(find(reader, "file") == file);
}

// The AFS report's twelve: the client's before and after a fetch, a read, a write and a store, and the server's in a
// stat, in a fetch, and before and after it applies a store. The last two lie inside a store.
const std::vector<std::string> kPointsOfClient{"fetch-begun",    "fetch-done",     "copy-reading",  "copy-read",
                                               "copy-writing:2", "copy-written:2", "store-sending", "store-answered"};
const std::vector<std::string> kPointsOfServer{"serving-getattr", "serving-read", "store-recorded",
                                               "store-applied",   "store-staged", "store-wrote"};

// Its store takes two writes at the origin.
std::string edition_after(const std::string& old) {
  return random_bytes(100 * KiB, 2) + old.substr(100 * KiB, 400 * KiB) + random_bytes(200 * KiB, 3);
}

// Opens, reads, writes in two parts and closes. Gives the step that failed, if any.
std::string edit_in_place(const std::string& path, const std::string& old, std::string_view fresh) {
  const int fd = open(path.c_str(), O_RDWR | O_CLOEXEC);
  if (fd < 0) return "open";
  std::string seen(old.size(), 0);
  std::string failed = read(fd, seen.data(), seen.size()) == std::ssize(old) && seen == old ? "" : "read";
  const size_t half = fresh.size() / 2;
  for (const size_t offset : {size_t{0}, half}) {
    if (failed.empty() && pwrite(fd, &fresh[offset], half, offset) != static_cast<ssize_t>(half)) failed = "write";
  }
  return close(fd) != 0 && failed.empty() ? "close" : failed;
}

TEST_CASE("whole-file through FUSE: a client's crash at each fault point leaves the old file, or ends its store") {
  Session session({.consistency = kWholeFile});
  const Invocation client = session.new_client();
  const std::string old = random_bytes(600 * KiB);
  const std::string fresh = edition_after(old);
  const std::array steps{"open", "read", "write", "close"};
  for (size_t i = 0; i < kPointsOfClient.size(); ++i) {
    const std::string& point = kPointsOfClient[i];
    const std::string step = steps.at(i / 2);
    CAPTURE(point);
    write_file(session.at_origin(point), old);
    {
      setenv("TAILORFS_FAULT", point.c_str(), 1);
      const Mount doomed(client, session.new_folder("mount"));
      unsetenv("TAILORFS_FAULT");
      const pid_t daemon = doomed.pid();
      CHECK(edit_in_place(doomed / point, old, fresh) == step);
      REQUIRE(eventually([&] { return kill(daemon, 0) != 0; }));
    }
    CHECK(difference(read_file(session.at_origin(point)), point == "store-answered" ? fresh : old) == "");

    Mount again(client, session.new_folder("mount"));
    if (step != "close") CHECK(edit_in_place(again / point, old, fresh) == "");
    CHECK(difference(read_file(again / point), fresh) == "");
    CHECK(again.unmount().status == 0);
    CHECK(difference(read_file(session.at_origin(point)), fresh) == "");
  }
}

TEST_CASE("whole-file through FUSE: a server's crash at each fault point is only a pause") {
  Session session({.consistency = kWholeFile, .settings = {{"client.retry_gap", "20ms"}}});
  const Mount& mount = session.add_mount();
  const std::string old = random_bytes(600 * KiB);
  const std::string fresh = edition_after(old);
  for (const std::string& point : kPointsOfServer) {
    CAPTURE(point);
    write_file(session.at_origin(point), old);
    // Here the check of an open's version is a LOOKUP.
    restart_to_crash_at(session.server(), point == "serving-getattr" ? "serving-lookup" : point);
    auto working = std::async(std::launch::async, [&] { return edit_in_place(mount / point, old, fresh); });
    await_crash(session.server());
    session.server().start();
    CHECK(working.get() == "");
    CHECK(difference(read_file(session.at_origin(point)), fresh) == "");
  }
}

TEST_CASE("whole-file through NFSv3: a crash at each fault point shows only whole files") {
  Session session({.consistency = kWholeFile, .settings = {{"client.retry_gap", "20ms"}}});
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  NfsCaller other(session.add_client().endpoint());
  const std::string old = random_bytes(600 * KiB);
  const std::string fresh = edition_after(old);

  const auto crash_at = [&](ForegroundProxy& victim, const std::string& point) {
    CAPTURE(point);
    write_file(session.at_origin(point), old);
    const FileHandle file = find(other, point);
    restart_to_crash_at(victim, point);
    auto working = std::async(std::launch::async, [&] {
      std::string seen = open_and_read(nfs, file);
      write_and_commit(nfs, file, fresh);
      return seen;
    });
    await_crash(victim);
    if (&victim != &client) victim.start();
    const std::string meanwhile = open_and_read(other, file);
    CHECK((meanwhile == old || meanwhile == fresh));
    if (&victim == &client) victim.start();

    CHECK(difference(working.get(), old) == "");
    CHECK(difference(open_and_read(other, file), fresh) == "");
    CHECK(difference(read_file(session.at_origin(point)), fresh) == "");
    CHECK(run(client.invocation().command("flush")).status == 0);
  };
  for (const std::string& point : kPointsOfClient) crash_at(client, point);
  for (const std::string& point : kPointsOfServer) crash_at(session.server(), point);
  CHECK(std::filesystem::is_empty(session.server().folder() + "/staging"));
}

TEST_CASE("a store or an append that the server resumes does not overwrite what was written while it was down") {
  Session session({.consistency = kWholeFile, .settings = {{"client.retry_gap", "20ms"}}});
  const Mount& mount = session.add_mount();
  const std::string origin = session.at_origin("file");
  const std::string old = random_bytes(200 * KiB);
  write_file(origin, old);
  let_timestamps_age();
  const auto write_across_crash = [&](const std::string& point, int flags, const std::string& direct) {
    restart_to_crash_at(session.server(), point);
    const int fd = open_or_fail(mount / "file", O_WRONLY | flags);
    write_at(fd, 0, "ours");
    auto closing = std::async(std::launch::async, [&] { return error_of(close(fd)); });
    await_crash(session.server());
    write_file(origin, direct);
    session.server().start();
    return closing.get();
  };

  SECTION("a store") {
    const std::string direct = random_bytes(GENERATE(200 * KiB, 300 * KiB), 2);
    CHECK(write_across_crash("store-recorded", 0, direct) == EIO);
    CHECK(difference(read_file(origin), direct) == "");
    const Json conflicts(output_of(mount.invocation().command("conflicts", {"--json"})));
    CHECK(difference(read_file(conflicts.text("/0/copy")), "ours" + old.substr(4)) == "");
  }
  SECTION("an append that had not begun") {
    CHECK(write_across_crash("store-recorded", O_APPEND, old + "direct") == 0);
    CHECK(difference(read_file(origin), old + "directours") == "");
  }
  SECTION("an append that had ended") {
    CHECK(write_across_crash("store-applied", O_APPEND, old + "oursdirect") == 0);
    CHECK(difference(read_file(origin), old + "oursdirect") == "");
  }
}

TEST_CASE("with a retry limit each front gives an error in an outage, and what it had taken arrives afterwards") {
  const std::string model = GENERATE(as<std::string>(), kCloseToOpen, kPolling, "delegation", kWholeFile);
  CAPTURE(model);
  Session session(with_link({.consistency = model}));
  const Settings impatient{{"client.retry_gap", "50ms"}, {"client.retry_limit", "4"}};
  Mount& mount = session.add_mount(impatient);
  Library library(session.new_client(impatient));
  NfsCaller nfs(session.add_client(impatient).endpoint());
  const int mounted = open_or_fail(mount / "mounted", O_WRONLY | O_CREAT);
  const int embedded = library.open("embedded", O_WRONLY | O_CREAT);

  session.wan().cut(netem::Relay::Cut::reset);
  write_at(mounted, 0, "kept");
  CHECK(error_of(close(mounted)) == ETIMEDOUT);
  CHECK(tailorfs_write(library, embedded, "kept", 4) == 4);
  CHECK(tailorfs_close(library, embedded) == -ETIMEDOUT);
  CHECK(tailorfs_mkdir(library, "folder", 0755) == -ETIMEDOUT);
  CHECK(nfs.create(nfs.root(), "file").status == NFS3ERR_IO);

  session.wan().restore();
  CHECK(mount.unmount().status == 0);
  CHECK(library.disconnect() == 0);
  CHECK(shell(session.at_origin(), "grep -r . | sort; ls") == "embedded:kept\nmounted:kept\nembedded\nmounted\n");
}

}  // namespace
}  // namespace tailorfs::lab
