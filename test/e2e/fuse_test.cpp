// Real programs on a FUSE mount.
#include <fcntl.h>
#include <sys/file.h>

#include <csignal>
#include <filesystem>

#include "common/base/unique_fd.h"
#include "test/e2e/variants.h"

namespace tailorfs::lab {
namespace {

namespace fs = std::filesystem;

// A small tree with every kind of thing that `cp -a` must keep.
std::string make_tree(const Session& session) {
  std::string tree = session.new_folder("tree");
  write_file(tree + "/large", random_bytes(2 * MiB + 1));
  shell(tree, R"(
    mkdir -p deep/er/still 'with space' hollow
    for i in {1..12}; do seq $((i * i * 20)) >deep/er/$i; done
    touch empty; echo text >'with space/-dash'; echo 'exit 7' >script; echo fixed >deep/read-only
    chmod 755 script; chmod 444 deep/read-only; chmod 700 hollow; chown 4001:4002 empty
    ln deep/er/1 hard-link; ln -s deep/er/2 symlink
    find . -exec touch -h -d '2001-02-03 04:05:06' {} +)");
  return tree;
}

// All that `diff -r` does not compare. nfs-ganesha ignores the times of a symlink.
std::string attributes_in(const std::string& tree) {
  return shell(tree, R"(find . -type l -printf '%p -> %l\n' -o -type d -printf '%p %m %U:%G %T@\n' \
                               -o -printf '%p %m %U:%G %T@ %s %n\n' | sort)");
}

void check_same_tree(const std::string& actual, const std::string& expected) {
  CAPTURE(actual);
  const Outcome compared = run({"diff", "-r", "--no-dereference", actual, expected});
  CHECK(compared.output + compared.errors == "");
  CHECK(attributes_in(actual) == attributes_in(expected));
}

TEST_CASE("cp -a, diff -r, tar and rm -r work over FUSE") {
  Session session(each_origin(kPolling));
  const std::string tree = make_tree(session);
  Mount& mount = session.add_mount();

  output_of({"cp", "-a", tree, mount / "copy"});
  check_same_tree(mount / "copy", tree);
  check_same_tree(session.at_origin("copy"), tree);
  CHECK(run({"env", mount / "copy/script"}).status == 7);

  shell(mount.path(), "mkdir unpacked; tar -C copy -c . | tar -C unpacked -x");
  check_same_tree(session.at_origin("unpacked"), tree);

  shell(mount.path(), "rm -r copy unpacked");
  CHECK(fs::is_empty(mount.path()));
  CHECK(fs::is_empty(session.at_origin()));
  CHECK(mount.unmount().status == 0);
  CHECK_FALSE(is_mounted(mount.path()));
}

TEST_CASE("git clones into a FUSE mount, commits there, and clones out of another") {
  Session session(each_origin(kCloseToOpen));
  const std::string source = session.new_folder("source");
  shell(source, R"(
    git config --global user.name Test; git config --global user.email test@example.org
    mkdir folder; seq 20000 >folder/numbers; ln -s folder/numbers symlink
    git init -q --template=; git add .; git commit -qm First)");
  const Mount& a = session.add_mount();
  const Mount& b = session.add_mount();

  output_of({"git", "clone", "-q", "--template=", "file://" + source, a / "clone"});
  CHECK(shell(a / "clone", "git status --porcelain") == "");
  const std::string head = shell(a / "clone", "echo end >>folder/numbers; git commit -qam Second; git rev-parse HEAD");
  CHECK(run({"git", "-C", session.at_origin("clone"), "fsck", "--strict"}).status == 0);

  const std::string back = session.new_folder("back");
  output_of({"git", "clone", "-q", "--template=", b / "clone", back});
  CHECK(shell(back, "git rev-parse HEAD; tail -n 2 symlink") == head + "20000\nend\n");
}

TEST_CASE("a file that is unlinked or replaced while open over FUSE stays usable, and then leaves no trace") {
  Session session(each_origin_and_model());
  const std::string content = random_bytes(300 * KiB);
  write_file(session.at_origin("unlinked"), content);
  write_file(session.at_origin("replaced"), "old");
  const Mount& mount = session.add_mount();

  // Neither has been read before, so no cache has a copy to fall back on.
  const std::string seen = shell(mount.path(), R"(
    exec 3<>unlinked 4<replaced
    rm unlinked; test ! -e unlinked
    printf new >next; mv next replaced
    cat <&3; printf more >&3; tail -c 4 /dev/fd/3; cat - replaced <&4)");
  CHECK(difference(seen, content + "moreoldnew") == "");
  CHECK(eventually([&] { return shell(session.at_origin(), "ls -A") == "replaced\n"; }));
}

TEST_CASE("a program on one FUSE mount sees the edits of another within the model's bound") {
  const SessionOptions options = each_origin_and_model();
  Session session(options);
  const Mount& a = session.add_mount();
  const Mount& b = session.add_mount();
  REQUIRE(fs::is_empty(a.path()));
  REQUIRE_FALSE(fs::exists(a / "file"));
  const auto check_seen = [&](const std::string& content) {
    wait_out_staleness(options);
    CHECK(difference(read_file(a / "file"), content) == "");
    CHECK(fs::file_size(a / "file") == content.size());
  };

  write_file(b / "file", random_bytes(5000, 1));
  check_seen(random_bytes(5000, 1));
  write_file(b / "file", random_bytes(5031, 2));
  check_seen(random_bytes(5031, 2));
  write_file(b / "next", random_bytes(5031, 3));
  fs::rename(b / "next", b / "file");
  check_seen(random_bytes(5031, 3));
  CHECK(shell(a.path(), "ls -A") == "file\n");
}

TEST_CASE("under polling, reading a tree again over FUSE sends nothing but GETINV") {
  Session session(with_back_off(each_origin(kPolling)));
  output_of({"cp", "-a", make_tree(session), session.at_origin("tree")});
  let_timestamps_age();
  const Mount& mount = session.add_mount();
  const auto read_tree = [&] { shell(mount.path(), "tar -c tree | cksum"); };

  REQUIRE(mount.calls_during(read_tree).contains("READ"));
  CHECK(mount.calls_during(read_tree) == Calls{});
}

TEST_CASE("appends through two FUSE mounts are atomic") {
  Session session({.consistency = GENERATE(as<std::string>(), kCloseToOpen, kPolling, "delegation", "whole-file")});
  write_file(session.at_origin("log"), "");
  const std::string script = fmt::format(R"sh(
    append() {{
      exec >>$1/log
      for i in {{1..20}}; do echo $2; done
      head -c 300000 /dev/zero | tr '\0' $2 | sed 's/.$/\n/' | dd bs=300000 iflag=fullblock status=none
    }}
    append {} a & append {} b & wait
    awk '{{ print substr($0, 1, 1) substr($0, length($0)), length($0) }}' log | sort | uniq -c | xargs)sh",
                                         session.add_mount().path(), session.add_mount().path());
  CHECK(shell(session.at_origin(), script) == "20 aa 1 1 aa 299999 20 bb 1 1 bb 299999\n");
}

TEST_CASE("appends to an open file over FUSE all land once, through crashes of the server and the origin") {
  const SessionOptions options = each_origin(kCloseToOpen);
  Session session(options);
  const Mount& mount = session.add_mount();
  const std::string steps = session.new_folder("steps");
  // Another process holds the file, since one that starts programs flushes its open files each time.
  Process writer("writer.log", {"perl", "-MIO::Handle", "-e", R"(
    open(my $log, ">>", $ARGV[0]) or die "open: $!";
    for my $step (1 .. 3) {
      select(undef, undef, undef, 0.01) until -e "$ARGV[1]/$step";
      syswrite($log, "$step\n") or die "write: $!";
    }
    $log->sync or die "fsync: $!";
    close($log) or die "close: $!";)",
                                mount / "log", steps});
  const std::string at_origin = session.at_origin("log");

  write_file(steps + "/1", "");
  REQUIRE(eventually([&] { return fs::exists(at_origin) && read_file(at_origin) == "1\n"; }));
  session.server().kill();
  write_file(steps + "/2", "");
  session.server().start();
  if (options.origin == Origin::ganesha) session.ganesha().kill();
  write_file(steps + "/3", "");
  if (options.origin == Origin::ganesha) session.ganesha().start();

  CHECK(writer.wait() == 0);
  CHECK(read_file(at_origin) == "1\n2\n3\n");
}

TEST_CASE("after kill -9 of a FUSE client, the same mount command brings it back, with its cache") {
  Session session(each_model());
  const std::string content = random_bytes(MiB);
  write_file(session.at_origin("file"), content);
  let_timestamps_age();
  Mount& first = session.add_mount();
  read_file(first / "file");
  REQUIRE(first.unmount().status == 0);

  const Mount killed(first.invocation(), first.path());
  const pid_t daemon = killed.pid();
  REQUIRE(kill(daemon, SIGKILL) == 0);
  REQUIRE(eventually([&] { return kill(daemon, 0) != 0; }));

  const Mount revived(first.invocation(), first.path());
  CHECK(difference(read_file(revived / "file"), content) == "");
  CHECK(revived.calls("READ") == 0);
}

TEST_CASE("fcntl and flock locks over FUSE exclude others on that mount, and nothing hangs") {
  Session session(each_model());
  write_file(session.at_origin("file"), "");
  const Mount& mount = session.add_mount();
  UniqueFd holder(open((mount / "file").c_str(), O_RDWR));
  const UniqueFd other(open((mount / "file").c_str(), O_RDWR));
  const struct flock whole = {.l_type = F_WRLCK};

  CHECK(fcntl(holder.get(), F_SETLKW, &whole) == 0);
  CHECK(flock(holder.get(), LOCK_EX) == 0);
  CHECK(fcntl(other.get(), F_OFD_SETLK, &whole) == -1);
  CHECK(flock(other.get(), LOCK_EX | LOCK_NB) == -1);
  holder = UniqueFd();
  CHECK(fcntl(other.get(), F_OFD_SETLK, &whole) == 0);
  CHECK(flock(other.get(), LOCK_EX | LOCK_NB) == 0);
}

TEST_CASE("a user without root serves a directory, mounts it, works in it and unmounts it") {
  SessionOptions options = each_model();
  options.user = kNobody;
  Session session(options);
  Mount& mount = session.add_mount();
  const auto work = [&](uid_t user, const std::string& script) {
    return run(as_user(user, {"env", "-C", mount.path(), "bash", "-ec", script}));
  };

  const Outcome worked = work(kNobody, "mkdir a; echo text >a/file; chmod 444 a/file; cp -a a b; rm -rf a; cat b/file");
  CHECK(worked.output + worked.errors == "text\n");
  CHECK(work(kBob, "cat b/file").status != 0);
  CHECK(work(kNobody, "perl -e 'truncate(q(b/file), 1) or print $!'").output == "Permission denied");
  CHECK(mount.unmount().errors == "");
  CHECK_FALSE(is_mounted(mount.path()));
  CHECK(shell(session.at_origin(), "stat -c '%u %a' */*; cat b/file") == "65534 444\ntext\n");
}

}  // namespace
}  // namespace tailorfs::lab
