// The modes and groups of new files, against those of the same calls made at the origin.
#include <fcntl.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/xattr.h>

#include "test/e2e/delaying.h"
#include "test/e2e/odd_hosts.h"
#include "test/lab/library.h"

namespace tailorfs::lab {
namespace {

struct FolderRules {
  std::optional<uint32_t> default_acl;  // As the bits of a mode.
  bool names_a_group = false;           // The group's bits are then those of the mask.
};

// A set-group-id folder of a group that nobody is in.
void make_ruled_folder(const std::string& path, const FolderRules& rules) {
  shell("/", fmt::format("mkdir -p {0}; chgrp 5000 {0}; chmod 2777 {0}", path));
  if (!rules.default_acl) return;
  const posix_acl_xattr_header header{POSIX_ACL_XATTR_VERSION};
  std::string acl(reinterpret_cast<const char*>(&header), sizeof header);
  const auto add = [&](uint16_t tag, uint32_t bits) {
    const posix_acl_xattr_entry entry{tag, static_cast<uint16_t>(bits & 7), 5001};
    acl.append(reinterpret_cast<const char*>(&entry), sizeof entry);
  };
  add(ACL_USER_OBJ, *rules.default_acl >> 6);
  add(ACL_GROUP_OBJ, rules.names_a_group ? 0 : *rules.default_acl >> 3);
  if (rules.names_a_group) {
    add(ACL_GROUP, 7);
    add(ACL_MASK, *rules.default_acl >> 3);
  }
  add(ACL_OTHER, *rules.default_acl);
  check_call(setxattr(path.c_str(), "system.posix_acl_default", acl.data(), acl.size(), 0), "setting a default ACL");
}

std::string modes_and_groups(const std::string& folder) {
  return shell(folder, R"(find . -mindepth 1 -printf '%p %y %m %U:%G\n' | sort)");
}

// Makes each kind of file, as Alice, in a folder of the mount and in its twin at the origin.
void compare_new_files(Session& session, const Mount& mount, const FolderRules& rules, const std::string& mask) {
  const std::string name = fmt::format("{:o}-{}-{}", rules.default_acl.value_or(0), rules.names_a_group, mask);
  CAPTURE(name);
  const std::string script = fmt::format(
      "umask {}; for n in 1 2; do : >f$n; mkdir d$n d$n/d; : >d$n/f; mkfifo p$n; (set -C; : >x$n); done", mask);
  make_ruled_folder(session.at_origin(name), rules);
  make_ruled_folder(session.at_origin(name + "-twin"), rules);
  for (const std::string& folder : {mount / name, session.at_origin(name + "-twin")}) {
    output_of(as_user(kAlice, {"sh", "-ec", fmt::format("cd {}; {}", folder, script)}));
  }
  const std::string expected = modes_and_groups(session.at_origin(name + "-twin"));
  CHECK(modes_and_groups(mount / name) == expected);
  CHECK(flush(mount).empty());
  CHECK(modes_and_groups(session.at_origin(name)) == expected);
}

TEST_CASE("new files in a mount get no more than the folder's default ACL allows, and inherit its group") {
  const SessionOptions options = each_origin("delegation");
  Session session(GENERATE(false, true) ? delaying_names(options) : options);
  const Mount& mount = session.add_mount();
  compare_new_files(session, mount, {0750}, "022");
  compare_new_files(session, mount, {0770, true}, "002");
  compare_new_files(session, mount, {}, "002");
}

TEST_CASE("in a directory origin a default ACL counts in place of the umask, and creates under it can be delayed") {
  const bool delays = GENERATE(false, true);
  Session session(delays ? delaying_names() : SessionOptions{.consistency = "whole-file"});
  const Mount& mount = session.add_mount();
  compare_new_files(session, mount, {0770, true}, "022");
  compare_new_files(session, mount, {0775}, "077");
  compare_new_files(session, mount, {}, "077");
  if (!delays) return;
  const Calls calls = mount.calls_during([&] { shell(mount / "770-true-022", "touch $(seq 20)"); });
  CHECK((calls.contains("CREATE") ? calls.at("CREATE") : 0) <= 1);
  CHECK(flush(mount).empty());
  CHECK(shell(session.at_origin("770-true-022"), "stat -c %a $(seq 20) | uniq") == "660\n");
}

TEST_CASE("a delayed create follows a default ACL that its folder got after earlier creates") {
  Session session(delaying_names());
  const Mount& mount = session.add_mount();
  shell(mount.path(), "mkdir team; touch team/1 team/2 team/3");
  CHECK(flush(mount).empty());
  make_ruled_folder(session.at_origin("team"), {0770});
  REQUIRE(eventually([&] { return shell(mount.path(), "stat -c %a team") == "2777\n"; }));
  CHECK(shell(mount / "team", "rm 1; touch 4 5 6; stat -c %a 4 5 6 | uniq") == "660\n");
}

TEST_CASE("a delayed create gets no more than a default ACL allows that its client has not heard of") {
  SessionOptions options = delaying_names(each_origin("delegation"));
  options.settings["server.rescan"] = "never";
  Session session(options);
  const Mount& mount = session.add_mount();
  shell(mount.path(), "mkdir team; touch team/1 team/2 team/3; mkdir team/4 team/5");
  CHECK(flush(mount).empty());
  make_ruled_folder(session.at_origin("team"), {0750});
  shell(mount / "team", "touch file; mkdir folder");
  CHECK(flush(mount).empty());
  for (const std::string& team : {session.at_origin("team"), mount / "team"})
    CHECK(shell(team, "stat -c %a file folder") == "640\n2750\n");
}

TEST_CASE("a delayed create keeps to the umask if its folder's default ACL has gone meanwhile") {
  Session session(with_link(delaying_names()));
  make_ruled_folder(session.at_origin("team"), {0777});
  const Mount& mount = session.add_mount();
  shell(mount / "team", "touch 1 2 3");
  CHECK(flush(mount).empty());
  shell(mount / "team", "rm 1");  // It takes the folder again.
  session.wan().cut(netem::Relay::Cut::silent);
  CHECK(shell(mount / "team", "umask 077; : >secret; stat -c %a secret") == "666\n");
  check_call(removexattr(session.at_origin("team").c_str(), "system.posix_acl_default"), "removing a default ACL");
  session.wan().restore();
  CHECK(flush(mount).empty());
  CHECK(shell(session.at_origin("team"), "stat -c %a secret") == "600\n");
}

TEST_CASE("a default ACL does not limit the chmod that follows a delayed create") {
  Session session(delaying_names(each_origin("delegation")));
  make_ruled_folder(session.at_origin("team"), {0750});
  const Mount& mount = session.add_mount();
  shell(mount / "team", "for name in 1 2 3 4; do : >$name; chmod 755 $name; done");
  CHECK(flush(mount).empty());
  CHECK(shell(session.at_origin("team"), "stat -c %a * | uniq") == "755\n");
}

TEST_CASE("the library's new files follow the folder's default ACL") {
  Session session(GENERATE(SessionOptions{.consistency = kCloseToOpen}, delaying_names()));
  make_ruled_folder(session.at_origin("team"), {0770});
  Library library(session.new_client());
  for (const std::string name : {"team/1", "team/2"}) {
    CHECK(tailorfs_mkdir(library, name.c_str(), 0777) == 0);
    CHECK(tailorfs_close(library, tailorfs_open(library, (name + "/f").c_str(), O_CREAT | O_EXCL | O_RDWR, 0666)) == 0);
  }
  CHECK(library.disconnect() == 0);
  CHECK(modes_and_groups(session.at_origin("team")) ==
        "./1 d 2770 0:5000\n./1/f f 660 0:5000\n./2 d 2770 0:5000\n./2/f f 660 0:5000\n");
}

TEST_CASE("a server that may not give its threads a umask of their own makes the same new files") {
  with_refused_call({SYS_unshare, EPERM}, [] {
    Session session({.consistency = kCloseToOpen});
    const Mount& mount = session.add_mount();
    compare_new_files(session, mount, {0770}, "002");
    compare_new_files(session, mount, {}, "002");
  });
}

TEST_CASE("new files made over NFS follow the folder's default ACL, also when an exclusive create gets its mode") {
  Session session(GENERATE(SessionOptions{.consistency = "delegation"}, delaying_names()));
  make_ruled_folder(session.at_origin("team"), {0770, true});
  const ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint(), kAlice);
  const FileHandle team = find(nfs, "team");
  for (const std::string round : {"1", "2", "3"}) {
    CHECK(nfs.mkdir(team, "folder" + round, 0775).attributes.mode == 02770);
    CHECK(nfs.create(team, "guarded" + round).attributes.mode == 0640);
    CHECK(nfs.create(team, "unchecked" + round, UNCHECKED, with_mode(0666)).attributes.mode == 0660);
    const FileHandle exclusive = must_work(nfs.create_exclusive(team, "exclusive" + round, 7)).handle;
    must_work(nfs.setattr(exclusive, with_mode(0664)));
    CHECK(nfs.getattr(exclusive).attributes.mode == 0660);
    must_work(nfs.setattr(exclusive, with_mode(0664)));  // This one is a chmod.
    CHECK(nfs.getattr(exclusive).attributes.mode == 0664);
  }
  CHECK(flush(client).empty());
  CHECK(shell(session.at_origin("team"), "stat -c %a folder3 guarded3 unchecked3") == "2770\n640\n660\n");
}

}  // namespace
}  // namespace tailorfs::lab
