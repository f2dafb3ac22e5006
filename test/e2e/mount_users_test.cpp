// What the ordinary users of root's mount may do, and what `list` shows to whom.
#include "test/e2e/mishaps.h"
#include "test/e2e/small_disk.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

Outcome tailorfs_as(uid_t user, Command words) {
  words.insert(words.begin(), "tailorfs");
  return run(as_user(user, words));
}

int script_as(uid_t user, const std::string& folder, const std::string& script) {
  return run(as_user(user, {"env", "-C", folder, "sh", "-c", script})).status;
}

// As root's default cache is.
Mount& add_mount_with_closed_cache(Session& session) {
  Mount& mount = session.add_mount();
  shell(mount.invocation().settings.at("client.cache_dir"), "chmod 700 .");
  return mount;
}

TEST_CASE("an ordinary user flushes and watches root's mount, and can do nothing else to it") {
  Session session(delaying());
  shell(session.at_origin(), "chmod 777 .");
  Mount& mount = add_mount_with_closed_cache(session);
  REQUIRE(script_as(kAlice, mount.path(), "echo mine >file") == 0);

  CHECK(Json(tailorfs_as(kAlice, {"status", mount.path(), "--json"}).output).number("/dirty_bytes") > 0);
  CHECK(tailorfs_as(kAlice, {"top", mount.path(), "--count", "1"}).status == 0);
  const Outcome flushed = tailorfs_as(kAlice, {"flush", mount / "file"});
  CHECK(flushed.errors == "");
  CHECK(flushed.status == 0);
  CHECK(read_file(session.at_origin("file")) == "mine\n");

  for (const char* verb : {"invalidate", "umount"})
    CHECK(holds(tailorfs_as(kAlice, {verb, mount.path()}).errors, "belongs to another user"));
  CHECK(tailorfs_as(kAlice, {"conflicts", mount.path()}).status == 1);
  CHECK(mount.unmount().status == 0);
}

TEST_CASE("an ordinary user warms what their own groups may read") {
  Session session(each_origin("delegation"));
  shell(session.at_origin(), "mkdir -m 750 staff; head -c 100000 /dev/urandom >staff/plan; chgrp 4100 staff");
  let_timestamps_age();
  Mount& mount = add_mount_with_closed_cache(session);

  CHECK(tailorfs_as(kBob, {"warm", mount.path()}).status == 1);
  CHECK(holds(tailorfs_as(kBob, {"warm", mount / "staff/plan"}).errors, "Permission denied"));
  CHECK(holds(tailorfs_as(kBob, {"warm", mount / "staff/none"}).errors, "Permission denied"));
  CHECK(tailorfs_as(kBob, {"warm", mount / std::string(5000, 'n')}).status == 1);
  CHECK(mount.status().number("/bytes_from_server") == 0);

  const Outcome warmed =
      run({"setpriv", "--reuid=4001", "--regid=4001", "--groups=4100", "tailorfs", "warm", mount.path()});
  CHECK(warmed.errors == "");
  CHECK(mount.status().number("/bytes_from_server") == 100000);
}

TEST_CASE("a user who cannot get to root's mount learns nothing from its client") {
  Session session(delaying());
  const std::string closed = session.new_folder("closed");
  shell(closed, "mkdir point; chmod 750 .; chgrp 4001 .");
  const Mount mount(session.new_client(), closed + "/point");
  CHECK(tailorfs_as(kAlice, {"status", mount.path()}).status == 0);
  for (const char* verb : {"status", "flush", "warm"})
    CHECK(holds(tailorfs_as(kBob, {verb, mount.path()}).errors, "belongs to another user"));
}

TEST_CASE("each user's flush reports their own lost write, and neither shows nor takes another's") {
  SmallDisk origin(64 * KiB);
  shell(origin.path(), "chmod 755 .; mkdir -m 700 a b; touch a/secret b/hidden; chown -R 4001 a; chown -R 4002 b");
  write_file(origin.path() + "/filler", random_bytes(64 * KiB));
  Session session({.consistency = "delegation", .settings = {{"server.export", origin.path()}}});
  Mount& mount = add_mount_with_closed_cache(session);
  const auto flush_by = [&](uid_t user) { return tailorfs_as(user, {"flush", mount.path()}); };

  script_as(kAlice, mount.path(), "echo lost >a/secret");
  CHECK(flush_by(kBob).status == 0);
  script_as(kBob, mount.path(), "echo lost >b/hidden");
  CHECK(holds(flush_by(kBob).errors, "/b/hidden"));
  CHECK(flush_by(kBob).status == 0);
  CHECK(holds(flush_by(0).errors, "/a/secret"));
  CHECK(holds(flush_by(kAlice).errors, "/a/secret"));
  CHECK(flush_by(kAlice).status == 0);

  // The journal does not say whose write it was.
  script_as(kAlice, mount.path(), "echo lost >a/secret");
  REQUIRE(holds(flush_by(kAlice).errors, "/a/secret"));
  crash(mount);
  const Mount again(mount.invocation(), mount.path());
  const Outcome told = flush_by(kBob);
  CHECK(told.status == 1);
  CHECK_FALSE(holds(told.errors, "secret"));
  CHECK(flush_by(kBob).status == 0);
  CHECK(flush_by(kAlice).status == 1);
  CHECK(holds(flush_by(0).errors, "/a/secret"));
}

TEST_CASE("a user hears that delayed changes are stuck, but not whose they are") {
  SmallDisk origin(64 * KiB);
  shell(origin.path(), "chmod 755 .; mkdir -m 700 a; touch a/secret; chown -R 4001 a");
  write_file(origin.path() + "/filler", random_bytes(64 * KiB));
  Session session(delaying({{"server.export", origin.path()}}));
  Mount& mount = add_mount_with_closed_cache(session);
  REQUIRE(script_as(kAlice, mount.path(), "echo stuck >a/secret") == 0);

  const Outcome flushed = tailorfs_as(kBob, {"flush", mount.path()});
  CHECK(flushed.status == 1);
  CHECK(holds(flushed.errors, "space"));
  const std::string status = tailorfs_as(kBob, {"status", mount.path(), "--json"}).output;
  CHECK(Json(status).text("/flush_trouble") != "");
  CHECK_FALSE(holds(flushed.errors + status, "secret"));
  CHECK(holds(mount.status().text("/flush_trouble"), "secret"));
}

TEST_CASE("list shows root everything, and a user their own proxies and the mounts that they can use") {
  Session roots(delaying());
  const Mount& mount = add_mount_with_closed_cache(roots);
  Session alices({.consistency = "delegation", .user = kAlice});
  const ForegroundProxy& client = alices.add_client();
  const auto lists = [](uid_t user, const Proxy& proxy) {
    const Outcome listed = tailorfs_as(user, {"list", "--json"});
    REQUIRE(listed.status == 0);
    return holds(listed.output, fmt::format("\"pid\": {},", proxy.pid()));
  };
  for (const uid_t user : {uid_t{0}, kAlice, kBob}) {
    CAPTURE(user);
    CHECK(lists(user, mount));
    CHECK(lists(user, roots.server()) == (user == 0));
    CHECK(lists(user, alices.server()) == (user != kBob));
    CHECK(lists(user, client) == (user != kBob));
  }
  const std::string text = output_of({"tailorfs", "list"});
  for (const std::string& part : {mount.path(), client.folder(), roots.export_name()}) CHECK(holds(text, part));

  crash(mount);
  CHECK(holds(output_of({"tailorfs", "list", "--json"}), R"("state": "dead")"));
}

}  // namespace
}  // namespace tailorfs::lab
