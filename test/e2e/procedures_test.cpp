// The 22 procedures of NFSv3 and the six of MOUNT, as libnfs encodes and decodes them.
#include <sys/statvfs.h>

#include <filesystem>
#include <set>

#include "test/e2e/variants.h"
#include "test/lab/nfs_client.h"

namespace tailorfs::lab {
namespace {

namespace fs = std::filesystem;
using Names = std::multiset<std::string>;

std::pair<uint32_t, uint32_t> moment(nfstime3 time) { return {time.seconds, time.nseconds}; }

// Whether `change` starts at `known` and ends later, which lets the kernel take it for its own and keep its cache.
bool follows(const wcc_data& change, const fattr3& known) {
  const wcc_attr& before = change.before.pre_op_attr_u.attributes;
  return change.before.attributes_follow && change.after.attributes_follow && before.size == known.size &&
         moment(before.ctime) == moment(known.ctime) &&
         moment(change.after.post_op_attr_u.attributes.ctime) > moment(known.ctime);
}

TEST_CASE("MOUNT offers the session's export, the folders in it, and nothing else") {
  Session session(each_origin(kCloseToOpen));
  shell(session.at_origin(), "mkdir folder; touch file");
  const Endpoint endpoint = session.add_client().endpoint();
  NfsCaller nfs(endpoint);
  MountCaller mount(endpoint.mount_port);

  CHECK(mount.null());
  CHECK(mount.exports() == std::vector<std::string>{"/lab"});
  const auto mounted = mount.mount("/lab");
  CHECK(mounted.flavours == std::vector{1});  // AUTH_SYS.
  CHECK(nfs.getattr(mounted.root).attributes.type == NF3DIR);
  CHECK(mount.mount("/lab/folder").root == find(nfs, "folder"));
  CHECK(mount.mount("/lab/..").root == mounted.root);
  CHECK(mount.mount("/lab/file").status == NFS3ERR_NOTDIR);
  for (const char* path : {"/", "/lab2", "/lab/missing"}) CHECK(mount.mount(path).status == NFS3ERR_NOENT);

  mount.unmount("/lab");
  mount.unmount_all();
  CHECK(mount.dump().empty());
  CHECK(nfs.getattr(mounted.root).status == NFS3_OK);
}

TEST_CASE("WRITE, COMMIT, READ, SETATTR and GETATTR agree with each other and with the origin") {
  Session session(each_origin_and_model());
  NfsCaller nfs(session.add_client().endpoint());
  const NfsReply created = nfs.create(nfs.root(), "file");
  REQUIRE(created.status == NFS3_OK);
  const FileHandle& file = created.handle;

  std::string content = random_bytes(200 * KiB + 7);
  const NfsReply stable = nfs.write(file, 0, content, FILE_SYNC);
  CHECK(stable.count == content.size());
  CHECK(stable.committed == FILE_SYNC);
  CHECK(follows(stable.change, created.attributes));
  CHECK(difference(read_file(session.at_origin("file")), content) == "");

  const NfsReply past_a_hole = nfs.write(file, 400 * KiB, "end", UNSTABLE);
  content.resize(400 * KiB);
  content += "end";
  CHECK(follows(past_a_hole.change, stable.attributes));
  CHECK(nfs.commit(file).verifier == past_a_hole.verifier);
  CHECK(difference(open_and_read(nfs, file), content) == "");

  const NfsReply middle = nfs.read(file, 64 * KiB - 1, 2);
  CHECK(middle.data == content.substr(64 * KiB - 1, 2));
  CHECK_FALSE(middle.eof);
  const NfsReply beyond = nfs.read(file, MiB, 1);
  CHECK(beyond.data.empty());
  CHECK(beyond.eof);

  // What a shrink cut off must not come back from the cache.
  CHECK(nfs.setattr(file, with_size(10)).attributes.size == 10);
  const NfsReply grown = nfs.setattr(file, with_size(100 * KiB));
  content.resize(10);
  content.resize(100 * KiB);
  CHECK(difference(open_and_read(nfs, file), content) == "");

  CHECK(nfs.setattr(file, with_mode(0777), created.attributes.ctime).status == NFS3ERR_NOT_SYNC);
  sattr3 wanted = with_mode(0600);
  wanted.uid = {1, {kAlice}};
  wanted.mtime = {SET_TO_CLIENT_TIME, {{1'000'000'000, 5}}};
  CHECK(follows(nfs.setattr(file, wanted, grown.attributes.ctime).change, grown.attributes));
  const fattr3 seen = nfs.getattr(file).attributes;
  CHECK(seen.mode == 0600);
  CHECK(seen.uid == kAlice);
  CHECK(moment(seen.mtime) == moment({1'000'000'000, 5}));
  CHECK(shell(session.at_origin(), "stat -c '%a %u %s %.9Y' file") == "600 4001 102400 1000000000.000000005\n");

  constexpr uint64_t kFar = 5 * GiB;
  CHECK(nfs.write(file, kFar, "far").attributes.size == kFar + 3);
  CHECK(nfs.read(file, kFar - 1, 10).data == std::string("\0far", 4));
  CHECK(nfs.read(nfs.root(), 0, 1).status != NFS3_OK);
}

TEST_CASE("CREATE treats a name that exists as each of its three modes says") {
  Session session(each_origin(kPolling));
  NfsCaller nfs(session.add_client().endpoint());
  const FileHandle file = put(nfs, "file", "content");

  CHECK(nfs.create(nfs.root(), "file", GUARDED).status == NFS3ERR_EXIST);
  CHECK(nfs.create_exclusive(nfs.root(), "file", 1).status == NFS3ERR_EXIST);
  CHECK(nfs.create(nfs.root(), "file", UNCHECKED).handle == file);
  CHECK(open_and_read(nfs, file) == "content");
  CHECK(nfs.create(nfs.root(), "file", UNCHECKED, with_size(0)).handle == file);
  CHECK(open_and_read(nfs, file) == "");

  const NfsReply exclusive = nfs.create_exclusive(nfs.root(), "lock", 1);
  REQUIRE(exclusive.status == NFS3_OK);
  CHECK(nfs.create_exclusive(nfs.root(), "lock", 1).handle == exclusive.handle);
  CHECK(nfs.create_exclusive(nfs.root(), "lock", 2).status == NFS3ERR_EXIST);
}

TEST_CASE("MKDIR, SYMLINK, MKNOD, LINK, RENAME, REMOVE and RMDIR show in LOOKUP and at the origin") {
  Session session(each_origin_and_model());
  NfsCaller nfs(session.add_client().endpoint());
  const FileHandle& root = nfs.root();

  CHECK(nfs.lookup(root, "folder").status == NFS3ERR_NOENT);
  const fattr3 empty_root = nfs.getattr(root).attributes;
  const NfsReply made = nfs.mkdir(root, "folder", 0750);
  const FileHandle& folder = made.handle;
  CHECK(follows(made.change, empty_root));
  CHECK(nfs.lookup(root, "folder").handle == folder);
  CHECK(nfs.lookup(folder, ".").handle == folder);
  CHECK(nfs.lookup(folder, "..").handle == root);
  CHECK(nfs.mkdir(root, "folder").status == NFS3ERR_EXIST);

  CHECK(nfs.readlink(nfs.symlink(folder, "symlink", "../no where").handle).data == "../no where");
  CHECK(nfs.mknod(folder, "fifo", NF3FIFO).attributes.type == NF3FIFO);
  CHECK(nfs.mknod(folder, "socket", NF3SOCK).attributes.type == NF3SOCK);

  const FileHandle file = put(nfs, "file", "content");
  CHECK(nfs.link(file, folder, "link").attributes.nlink == 2);
  CHECK(find(nfs, "folder/link") == file);
  const FileHandle replaced = put(nfs, "target", "old");
  CHECK(nfs.rename(folder, "link", root, "target").status == NFS3_OK);
  CHECK(nfs.lookup(folder, "link").status == NFS3ERR_NOENT);
  CHECK(find(nfs, "target") == file);
  CHECK(nfs.getattr(replaced).status == NFS3ERR_STALE);
  CHECK(shell(session.at_origin(), "find * -printf '%p %y %m\\n' | sort") ==
        "file f 644\nfolder d 750\nfolder/fifo p 644\nfolder/socket s 644\nfolder/symlink l 777\ntarget f 644\n");

  CHECK(nfs.remove(root, "file").status == NFS3_OK);
  CHECK(nfs.remove(root, "file").status == NFS3ERR_NOENT);
  CHECK(nfs.getattr(file).attributes.nlink == 1);
  CHECK(open_and_read(nfs, file) == "content");
  CHECK(nfs.lookup(file, "x").status == NFS3ERR_NOTDIR);
  CHECK(nfs.rmdir(root, "target").status == NFS3ERR_NOTDIR);
  CHECK(nfs.rmdir(root, "folder").status == NFS3ERR_NOTEMPTY);
  CHECK(nfs.rename(root, "folder", folder, "inside").status == NFS3ERR_INVAL);

  for (const char* name : {"symlink", "fifo", "socket"}) CHECK(nfs.remove(folder, name).status == NFS3_OK);
  CHECK(nfs.rmdir(root, "folder").status == NFS3_OK);
  CHECK(nfs.remove(root, "target").status == NFS3_OK);
  CHECK(nfs.getattr(folder).status == NFS3ERR_STALE);
  CHECK(nfs.getattr(file).status == NFS3ERR_STALE);
  CHECK(list(nfs, root).empty());
  CHECK(fs::is_empty(session.at_origin()));
}

TEST_CASE("READDIR and READDIRPLUS give each name once, also to a reader that removes them as it goes") {
  Session session(each_origin_and_model());
  Names expected = {"with space", "caf\xc3\xa9", "not-utf8-\xff", std::string(255, 'n')};
  for (int i = 0; i < 40; ++i) expected.insert(fmt::format("file{}", i));
  for (const std::string& name : expected) write_file(session.at_origin(name), name);
  NfsCaller nfs(session.add_client().endpoint());

  Names listed;
  for (const ListedEntry& entry : list(nfs, nfs.root())) {
    listed.insert(entry.name);
    CHECK(entry.attributes.size == entry.name.size());
    CHECK(entry.attributes.fileid == entry.file_id);
    CHECK(entry.handle == find(nfs, entry.name));
  }
  CHECK(listed == expected);
  CHECK(nfs.readdir(nfs.root(), 0, 16).status == NFS3ERR_TOOSMALL);

  Names removed;
  int pages = 0;
  for (NfsReply page; !page.eof; ++pages) {
    page = nfs.readdir(nfs.root(), page.entries.empty() ? 0 : page.entries.back().cookie, 600, page.verifier);
    REQUIRE(page.status == NFS3_OK);
    REQUIRE((page.eof || !page.entries.empty()));
    for (const ListedEntry& entry : page.entries) {
      CHECK(static_cast<int64_t>(entry.cookie) > 0);
      if (entry.name == "." || entry.name == "..") continue;
      REQUIRE(nfs.remove(nfs.root(), entry.name).status == NFS3_OK);
      removed.insert(entry.name);
    }
  }
  CHECK(pages > 2);
  CHECK(removed == expected);
}

TEST_CASE("NULL answers, and FSSTAT, FSINFO and PATHCONF tell the truth") {
  Session session(each_origin(kCloseToOpen));
  NfsCaller nfs(session.add_client().endpoint());
  nfs.null();

  struct statvfs disk = {};
  REQUIRE(statvfs(session.at_origin().c_str(), &disk) == 0);
  const FSSTAT3res space = nfs.fsstat(nfs.root());
  REQUIRE(space.status == NFS3_OK);
  CHECK(space.FSSTAT3res_u.resok.tbytes == disk.f_blocks * disk.f_frsize);

  const FSINFO3res info = nfs.fsinfo(nfs.root());
  REQUIRE(info.status == NFS3_OK);
  const FSINFO3resok& limits = info.FSINFO3res_u.resok;
  CHECK((limits.properties & (FSF3_LINK | FSF3_SYMLINK)) == (FSF3_LINK | FSF3_SYMLINK));
  REQUIRE(limits.wtmax == MiB);
  REQUIRE(limits.rtmax == MiB);
  const FileHandle file = nfs.create(nfs.root(), "file").handle;
  CHECK(nfs.write(file, 1, random_bytes(MiB)).count == MiB);
  CHECK(difference(nfs.read(file, 1, MiB).data, random_bytes(MiB)) == "");

  const PATHCONF3res names = nfs.pathconf(nfs.root());
  REQUIRE(names.status == NFS3_OK);
  const uint32_t longest = names.PATHCONF3res_u.resok.name_max;
  CHECK(nfs.create(nfs.root(), std::string(longest, 'n')).status == NFS3_OK);
  CHECK(nfs.create(nfs.root(), std::string(longest + 1, 'n')).status == NFS3ERR_NAMETOOLONG);
}

TEST_CASE("ACCESS and the cache grant each user what the origin grants, and no more") {
  Session session(each_origin_and_model());
  shell(session.at_origin(),
        "mkdir -m 700 home; echo secret | tee private >home/inside; chmod 600 private; chown -R 4001:4001 *");
  const Endpoint endpoint = session.add_client().endpoint();
  NfsCaller alice(endpoint, kAlice);
  NfsCaller bob(endpoint, kBob);
  constexpr uint32_t kReadWrite = ACCESS3_READ | ACCESS3_MODIFY;

  const FileHandle file = find(alice, "private");
  const FileHandle home = find(alice, "home");
  CHECK(alice.access(file, kReadWrite).count == kReadWrite);
  CHECK(open_and_read(alice, file) == "secret\n");
  CHECK(list(alice, home).size() == 1);
  CHECK(alice.lookup(home, "inside").status == NFS3_OK);

  CHECK(bob.access(file, kReadWrite).count == 0);
  CHECK(bob.read(file, 0, 10).status == NFS3ERR_ACCES);
  CHECK(bob.write(file, 0, "x").status == NFS3ERR_ACCES);
  CHECK(bob.lookup(home, "inside").status == NFS3ERR_ACCES);
  CHECK(bob.readdirplus(home, 0, 4 * KiB).status == NFS3ERR_ACCES);
  CHECK(bob.create(home, "new").status == NFS3ERR_ACCES);

  REQUIRE(alice.setattr(file, with_mode(0644)).status == NFS3_OK);
  CHECK(bob.access(file, kReadWrite).count == ACCESS3_READ);
  CHECK(open_and_read(bob, file) == "secret\n");
  REQUIRE(alice.setattr(file, with_mode(0600)).status == NFS3_OK);
  CHECK(bob.read(file, 0, 10).status == NFS3ERR_ACCES);

  // As git writes its objects: through the descriptor that made a read-only file.
  const NfsReply read_only = alice.create(home, "read-only", GUARDED, with_mode(0444));
  CHECK(read_only.attributes.uid == kAlice);
  CHECK(alice.write(read_only.handle, 0, "x").status == NFS3_OK);
}

TEST_CASE("libnfs's own file calls build a tree that another client and the origin agree on") {
  const SessionOptions options = each_origin_and_model();
  Session session(options);
  NfsClient writer(session.add_client().endpoint());
  NfsClient reader(session.add_client().endpoint());
  std::string content = random_bytes(3 * MiB + 1);

  writer.mkdir("/folder");
  writer.write_file("/folder/draft", content);
  writer.write_file("/folder/gone", "");
  CHECK(difference(reader.read_file("/folder/draft"), content) == "");
  CHECK(reader.list("/folder") == std::set<std::string>{"draft", "gone"});

  writer.write_at("/folder/draft", MiB - 2, "patch");
  content.replace(MiB - 2, 5, "patch");
  writer.truncate("/folder/draft", 2 * MiB);
  content.resize(2 * MiB);
  writer.rename("/folder/draft", "/folder/final");
  writer.unlink("/folder/gone");
  wait_out_staleness(options);

  CHECK_FALSE(reader.exists("/folder/draft"));
  CHECK(reader.list("/folder") == std::set<std::string>{"final"});
  CHECK(difference(reader.read_file("/folder/final"), content) == "");
  CHECK(difference(read_file(session.at_origin("folder/final")), content) == "");
}

}  // namespace
}  // namespace tailorfs::lab
