// The settings that belong to one mount, and those that do not.
#include <fcntl.h>

#include "test/e2e/mishaps.h"
#include "test/lab/library.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

TEST_CASE("a read-only client refuses changes on every front, while others write") {
  Session session({.consistency = GENERATE("delegation", "whole-file")});
  write_file(session.at_origin("file"), "old");
  const Settings read_only{{"client.read_only", "true"}};

  const Mount& mount = session.add_mount(read_only);
  CHECK(holds(run({"touch", mount / "new"}).errors, "Read-only file system"));
  CHECK(holds(output_of({"findmnt", "-no", "VFS-OPTIONS", mount.path()}), "ro,"));
  CHECK(mount.status().flag("/read_only"));

  const ForegroundProxy& client = session.add_client(read_only);
  CHECK(client.ready_file().text("/mount_options").ends_with(",ro"));
  NfsCaller nfs(client.endpoint());
  CHECK(nfs.write(find(nfs, "file"), 0, "bad", FILE_SYNC).status == NFS3ERR_ROFS);
  CHECK(nfs.mkdir(nfs.root(), "new", 0777).status == NFS3ERR_ROFS);

  const Library library(session.new_client(read_only));
  for (const int flags : {O_WRONLY, O_RDWR, O_WRONLY | O_TRUNC, O_WRONLY | O_APPEND})
    CHECK(tailorfs_open(library, "file", flags, 0) == -EROFS);
  CHECK(tailorfs_open(library, "new", O_WRONLY | O_CREAT, 0644) == -EROFS);
  CHECK(tailorfs_unlink(library, "file") == -EROFS);
  CHECK(library.read_file("file") == "old");

  write_file(session.add_mount() / "file", "new");
  CHECK(read_file(mount / "file") == "new");
}

TEST_CASE("a read-only mount sends what a dead client has left in its journal") {
  Session session(delaying_names(each_origin("delegation")));
  const Mount& dead = session.add_mount();
  shell(dead.path(), "for i in {1..9}; do mkdir d$i; done; echo kept >d9/file");
  REQUIRE_FALSE(std::filesystem::exists(session.at_origin("d9/file")));
  crash(dead);

  CHECK(
      holds(output_of(dead.invocation().command("mount", {dead.path(), "--read-only", "--via", "fuse"})), "read-only"));
  CHECK(read_file(dead / "d9/file") == "kept\n");
  CHECK(run({"rm", dead / "d9/file"}).status == 1);
  CHECK(run({"tailorfs", "umount", dead.path()}).errors == "");
  CHECK(read_file(session.at_origin("d9/file")) == "kept\n");
}

TEST_CASE("the flag --set warns of a setting that only the other end heeds, and a shared file does not") {
  Session session({.consistency = "delegation"});
  CHECK_FALSE(holds(session.server().process().errors(), "ignores"));
  const Invocation client{session.server().invocation().session_file,
                          {{"client.cache_dir", session.new_folder("cache")}, {"profile", "team"}}};
  const auto errors_with = [&](const Settings& more) {
    Command job = client.with(more).command("run", {scratch_path("point")});
    job.insert(job.end(), {"--", "true"});
    return run(job).errors;
  };
  CHECK(errors_with({}) == "");
  const std::string warnings =
      errors_with({{"server.read_only", "true"}, {"server.export", "/usr"}, {"delegation.lease", "1s"}});
  for (const char* part :
       {"server.read_only: a client ignores it", "'client.read_only'", "server.export", "delegation.lease"})
    CHECK(holds(warnings, part));

  Session other({.settings = {{"client.read_only", "true"}}});
  CHECK(holds(other.server().process().errors(), "client.read_only: the server ignores it"));
}

TEST_CASE("the advice for a dead client brings it back as it was") {
  Session session(delaying({{"client.cache_size", "77MiB"}}));
  const Mount& mount = session.add_mount();
  write_file(mount / "file", "delayed");
  crash(mount);
  const std::string advice = run({"tailorfs", "status", mount.path()}).errors;
  const size_t start = advice.find('`') + 1;
  shell("/", advice.substr(start, advice.rfind('`') - start));
  CHECK(mount.status().number("/cache/size") == 77 * MiB);
  CHECK(read_file(mount / "file") == "delayed");
  CHECK(run({"tailorfs", "umount", mount.path()}).status == 0);
}

TEST_CASE("check refuses a cache_dir or state_dir that cannot be a folder") {
  Session session({.consistency = "delegation"});
  const Invocation client = session.new_client();
  CHECK(run(client.with({{"client.cache_dir", scratch_path("new") + "/cache"}}).command("check")).status == 0);
  for (const char* setting : {"client.cache_dir", "server.state_dir"}) {
    for (const std::string& path : {client.session_file, client.session_file + "/below"}) {
      const Outcome checked = run(client.with({{setting, path}}).command("check"));
      CHECK(checked.status == 2);
      CHECK(holds(checked.errors, setting));
    }
  }
}

}  // namespace
}  // namespace tailorfs::lab
