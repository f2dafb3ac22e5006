// Exported directories with bind mounts in them, or on overlayfs.
#include <sys/syscall.h>

#include "test/e2e/delaying.h"
#include "test/e2e/odd_hosts.h"

namespace tailorfs::lab {
namespace {

constexpr const char* kPublish = "mkdir -p published; mount --bind -o ro work published";

bool succeeds_in(const std::string& folder, const std::string& script) {
  return run({"sh", "-ec", fmt::format("cd {}; {}", folder, script)}).status == 0;
}

TEST_CASE("a folder and its read-only bind mount each keep their rules, whichever was seen last") {
  Session session(GENERATE(SessionOptions{.consistency = kCloseToOpen}, delaying_names()));
  shell(session.at_origin(), fmt::format("mkdir -p work/sub; echo old >work/sub/file; {}", kPublish));
  const Mount& mount = session.add_mount();
  for (const bool restarts : {false, true}) {
    shell(mount.path(), "ls -lR published; echo new >work/sub/file; touch work/made; rm work/made");
    CHECK(flush(mount).empty());
    if (restarts) session.server().crash_and_restart();
    shell(mount.path(), "ls -lR work");
    for (const char* change : {"echo bad >sub/file", "touch made", "rm sub/file", "chmod 0 sub/file", "mv sub other"}) {
      CAPTURE(change);
      CHECK(!succeeds_in(mount / "published", change));
    }
    CHECK(flush(mount).empty());
    CHECK(shell(session.at_origin("work"), "ls -A; cat sub/file") == "sub\nnew\n");
  }
}

TEST_CASE("a change at one place of a folder shows at the other without a rescan") {
  Session session({.consistency = "delegation", .settings = {{"server.rescan", "1h"}}});
  shell(session.at_origin(), fmt::format("mkdir work; echo old >work/file; {}", kPublish));
  let_timestamps_age();
  const Mount& mount = session.add_mount();
  const auto shows = [&](const std::string& folder, const std::string& text) {
    return eventually([&] { return shell(mount / folder, "ls; cat file") == text; });
  };
  CHECK((shows("work", "file\nold\n") && shows("published", "file\nold\n")));
  shell(mount / "work", "echo newer >file; touch more");
  CHECK(shows("published", "file\nmore\nnewer\n"));
  shell(session.at_origin("work"), "echo newest >file; rm more");
  CHECK((shows("work", "file\nnewest\n") && shows("published", "file\nnewest\n")));
}

TEST_CASE("a writable bind mount has its own parent and its own mounts, and shares its files") {
  Session session({.consistency = "delegation"});
  shell(session.at_origin(),
        "mkdir -p 'a b/work/inner' other; : >'a b/work/log'; mount --bind 'a b/work' other;"
        "mount -t tmpfs none other/inner; : >other/inner/only-here");
  NfsCaller nfs(session.add_client().endpoint());
  const FileHandle work = find(nfs, "a b/work");
  const FileHandle other = find(nfs, "other");
  CHECK(nfs.lookup(work, "..").handle == find(nfs, "a b"));
  CHECK(nfs.lookup(other, "..").handle == nfs.root());
  CHECK(list(nfs, nfs.lookup(work, "inner").handle).empty());
  CHECK(list(nfs, nfs.lookup(other, "inner").handle).size() == 1);
  const FileHandle log = nfs.lookup(work, "log").handle;
  CHECK(nfs.lookup(other, "log").handle == log);
  CHECK(nfs.link(log, work, "second").status == NFS3_OK);
  CHECK(nfs.link(log, other, "third").status == NFS3_OK);
}

TEST_CASE("a mount changes no handle of a file that it shows at one place only, or at its first") {
  Session session({.consistency = kCloseToOpen});
  const std::string outside = scratch_folder("outside");
  shell(session.at_origin(), "mkdir work frozen moved; touch work/file frozen/file moved/file");
  NfsCaller nfs(session.add_client().endpoint());
  const auto handles = [&] {
    return std::vector{find(nfs, "work/file"), find(nfs, "frozen/file"), find(nfs, "moved/file"), find(nfs, "moved")};
  };
  const std::vector<FileHandle> before = handles();
  shell(session.at_origin(), fmt::format("{0}; mount --bind -o ro frozen frozen;"
                                         "mv moved {1}; mkdir moved; mount --bind {1}/moved moved",
                                         kPublish, outside));
  session.server().crash_and_restart();
  NfsCaller later(session.add_client().endpoint());
  find(later, "published/file");
  CHECK(later.write(before[0], 0, "text").status == NFS3_OK);
  CHECK(later.write(before[1], 0, "text").status == NFS3ERR_ROFS);
  CHECK(std::vector{find(later, "work/file"), find(later, "frozen/file"), find(later, "moved/file"),
                    find(later, "moved")} == before);
}

// Gives the merged folder. `fill` runs in the lower layer.
std::string overlay_of(const std::string& fill) {
  const std::string layers = scratch_folder("layers");
  shell(layers, fmt::format("mkdir lower upper work merged; (cd lower; {}); sleep 0.02;"
                            "mount -t overlay -o lowerdir=lower,upperdir=upper,workdir=work,index=off none merged",
                            fill));
  return layers + "/merged";
}

// As on overlayfs before Linux 6.5.
constexpr RefusedCall kNoKernelHandles{SYS_name_to_handle_at, EOPNOTSUPP};

TEST_CASE("files and folders of an overlay keep their handles when they are copied up") {
  const std::string below = GENERATE("", "/top");
  with_refused_call(kNoKernelHandles, [&] {
    const std::string top =
        overlay_of("mkdir -p top/a; cd ." + below + "; mkdir -p a/b; for f in 1 2 3 4; do echo old >a/b/$f; done") +
        below;
    Session session({.consistency = kCloseToOpen, .settings = {{"server.export", top}}});
    NfsCaller nfs(session.add_client().endpoint());
    const FileHandle folder = find(nfs, "a/b");
    std::vector<FileHandle> files;
    for (const char* name : {"1", "2", "3", "4"}) files.push_back(nfs.lookup(folder, name).handle);

    CHECK(nfs.setattr(files[0], with_size(0)).status == NFS3_OK);
    CHECK(nfs.rename(folder, "2", nfs.root(), "renamed").status == NFS3_OK);
    CHECK(nfs.link(files[2], nfs.root(), "linked").status == NFS3_OK);
    shell(top, "echo direct >>a/b/4; mv a/b/1 a/moved");
    for (const bool restarts : {false, true}) {
      for (const FileHandle& file : files) CHECK(nfs.write(file, 0, "new").status == NFS3_OK);
      if (restarts) {
        session.server().stop();
        session.server().start();
      }
      NfsCaller other(session.add_client().endpoint());
      CHECK(find(other, "a/b") == folder);
      CHECK(std::vector{find(other, "a/moved"), find(other, "renamed"), find(other, "linked"), find(other, "a/b/4")} ==
            files);
    }
    CHECK(shell(top, "cat a/moved renamed linked a/b/4") == "newnew\nnew\nnew\ndirect\n");
  });
}

TEST_CASE("a mount overwrites the lower files of an overlay, and a removed file's handle leads to no other") {
  const SessionOptions plain = GENERATE(SessionOptions{.consistency = "whole-file"}, delaying_names());
  with_refused_call(kNoKernelHandles, [&] {
    const std::string top = overlay_of("mkdir a; echo old >a/file; echo first >a/log");
    SessionOptions options = plain;
    options.settings["server.export"] = top;
    Session session(options);
    const Mount& mount = session.add_mount();
    CHECK(succeeds_in(mount / "a", "echo new >file; echo second >>log; echo more >other"));
    CHECK(flush(mount).empty());
    CHECK(shell(top, "cat a/*") == "new\nfirst\nsecond\nmore\n");

    NfsCaller nfs(session.add_client({{"client.write_back", "none"}}).endpoint());
    for (const std::string successor : {"successor", "removed"}) {
      const FileHandle removed = must_work(nfs.create(nfs.root(), "removed")).handle;
      shell(top, "sleep 0.02; rm removed; echo kept >" + successor);  // Most file systems give it the same inode.
      CHECK(eventually([&] { return nfs.getattr(removed).status == NFS3ERR_STALE; }));
      CHECK(eventually([&] { return nfs.lookup(nfs.root(), successor).attributes.size == 5; }));
      CHECK(nfs.setattr(removed, with_mode(0)).status == NFS3ERR_STALE);
    }
  });
}

TEST_CASE("a write to one name of a lower file with two never lands under the other") {
  enter_sandbox();
  const std::string top = overlay_of("echo old >one; ln one two");
  Session session({.consistency = kCloseToOpen, .settings = {{"server.export", top}}});
  const Mount& mount = session.add_mount();
  CHECK(succeeds_in(mount.path(), "echo new >one"));
  CHECK(shell(top, "cat one two") == "new\nold\n");
}

}  // namespace
}  // namespace tailorfs::lab
