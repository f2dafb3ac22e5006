// Delayed creates, renames and removes as a user meets them.
#include <filesystem>

#include "test/e2e/delaying.h"
#include "test/lab/faults.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

uint64_t dirty_names(const Proxy& client) { return client.status().number("/dirty_names"); }

// Gives a new folder in which `client` delays changes.
FileHandle held_folder(const Proxy& client, NfsCaller& nfs, const std::string& name) {
  FileHandle folder = nfs.mkdir(nfs.root(), name).handle;
  int probes = 0;
  REQUIRE(eventually([&] {
    const std::string probe = fmt::format("probe{}", ++probes);
    return nfs.mkdir(folder, probe).status == NFS3_OK && nfs.rmdir(folder, probe).status == NFS3_OK &&
           dirty_names(client) > 0;
  }));
  return folder;
}

TEST_CASE("git, tar, rsync and a parallel make work with delayed names, and a second make has nothing to do") {
  const SessionOptions options = with_link(delaying_names(each_origin("delegation")), 2ms);
  Session session(options);
  const Mount& mount = session.add_mount();
  const std::string home = scratch_folder("home");
  shell(home, R"(
    cp -a /usr/include/linux/netfilter* .; mkdir tree; mv netfilter* tree; cd tree
    ln -s netfilter link; echo private >read-only; chmod 400 read-only
    git init -q --template=; git add .; git -c user.name=Test -c user.email=test@example.org commit -qm 'Add a tree')");
  const auto programs = [&](const std::string& verb, const std::string& folder) {
    constexpr const char* kScript = TAILORFS_SOURCE_DIR "/test/support/programs.sh";
    return run({"env", "-C", home, kScript, verb, folder}).errors;
  };

  REQUIRE(programs("work", mount.path()) == "");
  CHECK(dirty_names(mount) > 100);
  CHECK(mount.calls("CREATE") + mount.calls("MKDIR") + mount.calls("RENAME") + mount.calls("SETATTR") < 15);
  // nfs-ganesha ignores whatever time a symbolic link is given.
  const std::string identities =
      fmt::format("find . {} -printf '%p %i %T@ %C@\\n'", options.origin == Origin::ganesha ? "! -type l" : "");
  shell(mount.path(), fmt::format("{} >{}/shown", identities, home));
  CHECK(programs("check", mount.path()) == "");

  REQUIRE(flush(mount) == "");
  const Mount& other = session.add_mount();
  for (const std::string& folder : {mount.path(), other.path()})
    CHECK(shell(folder, fmt::format("{} | diff {}/shown - || true", identities, home)) == "");
  for (const std::string& folder : {mount.path(), other.path(), session.at_origin()})
    CHECK(programs("check", folder) == "");
}

TEST_CASE("delayed names are made exactly once, wherever in their flush a proxy is killed") {
  Session session(delaying_names(each_origin("delegation")));
  ForegroundProxy& client = session.add_client();
  ForegroundProxy& server = session.server();
  NfsCaller nfs(client.endpoint());
  const std::vector<std::pair<ForegroundProxy*, std::string>> faults = {
      {&client, "before-names"}, {&client, "after-names"}, {&server, "origin-changed:4"}, {&server, "names-applied"}};

  for (const auto& [victim, fault] : faults) {
    CAPTURE(fault);
    restart_to_crash_at(*victim, fault);
    const FileHandle top = held_folder(client, nfs, fault);
    const FileHandle folder = nfs.mkdir(top, "first").handle;
    const FileHandle file = nfs.create(folder, "a").handle;
    REQUIRE(nfs.write(file, 0, "precious").status == NFS3_OK);
    REQUIRE(nfs.link(file, top, "link").status == NFS3_OK);
    REQUIRE(nfs.rename(folder, "a", folder, "b").status == NFS3_OK);
    REQUIRE(nfs.symlink(folder, "a", "b").status == NFS3_OK);
    REQUIRE(nfs.rename(top, "first", top, "second").status == NFS3_OK);
    REQUIRE(dirty_names(client) >= 6);

    Process flushing("flush.log", client.invocation().command("flush"));
    await_crash(*victim);
    victim->start();
    CHECK(flush(client) == "");
    CHECK(shell(session.at_origin(fault), "find . -mindepth 1 -printf '%P %y %n\\n' | sort; cat second/a") ==
          "link f 2\nsecond d 2\nsecond/a l 1\nsecond/b f 2\nprecious");
    CHECK(open_and_read(nfs, file) == "precious");
  }
}

TEST_CASE("flush, status and umount tell of a create that the origin refused, and its files are kept") {
  Session session(delaying_names());
  Mount& mount = session.add_mount();
  shell(mount.path(), "mkdir work; mkdir work/new; echo precious >work/new/file; echo fine >work/apart");
  REQUIRE(!std::filesystem::exists(session.at_origin("work/new")));
  write_file(session.at_origin("work/new"), "direct");

  CHECK(holds(flush(mount), "tailorfs conflicts"));
  CHECK(mount.status().number("/conflicts") == 2);
  CHECK(shell(mount.status().text("/cache/dir"), "cat conflicts/*-file") == "precious\n");
  CHECK(eventually([&] { return run({"cat", mount / "work/new", mount / "work/apart"}).output == "directfine\n"; }));
  const Outcome unmounted = mount.unmount();
  CHECK(unmounted.status == 1);
  CHECK(holds(unmounted.errors, "tailorfs conflicts"));
}

TEST_CASE("a FUSE mount shows its own changes to a file that the server has just named") {
  Session session(delaying_names());
  shell(session.at_origin(), "mkdir here there; echo old >here/file; ln here/file there/link");
  let_timestamps_age();
  const Mount& mount = session.add_mount();
  shell(mount.path(), "mkdir here/first; chmod 600 here/file; chmod 640 here/file");
  REQUIRE(dirty_names(mount) > 0);
  CHECK(shell(mount.path(),
              "test -e there/link; chmod 755 here/file; echo longer >here/file; stat -c '%a %s' here/file") ==
        "755 7\n");
}

TEST_CASE("locks by mkdir, link and O_EXCL exclude another client that delays names") {
  Session session(delaying_names());
  const std::string lock = GENERATE("mkdir lock", "ln count lock", "(set -C; : >lock)");
  const std::string add_ten = fmt::format(R"(
    for _ in $(seq 10); do
      until {} 2>/dev/null; do :; done
      count=$(<count); echo $((count + 1)) >count
      rm -r lock
    done)",
                                          lock);
  const Mount& first = session.add_mount();
  const Mount& second = session.add_mount();
  shell(first.path(), "mkdir work; echo 0 >work/count");
  auto beside = std::async(std::launch::async, [&] { return shell(second / "work", add_ten); });
  shell(first / "work", add_ten);
  beside.get();
  CHECK(read_file(first / "work/count") == "20\n");
}

}  // namespace
}  // namespace tailorfs::lab
