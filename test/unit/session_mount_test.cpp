#include <filesystem>

#include "sessions/mount/mounting.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

constexpr std::string_view kMountInfo = R"(1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw
2 1 0:50 / /mnt/my\040work rw - fuse.tailorfs /var/my\040cache rw,user_id=0
3 2 0:51 / /mnt/my\040work/scratch rw - tmpfs tmpfs rw
4 1 0:52 / /mnt/nfs rw shared:2 - nfs 127.0.0.1:/work rw,vers=3,port=7000,mountport=7000,addr=127.0.0.1
5 1 0:52 /sub /mnt/bound rw - nfs 127.0.0.1:/work rw,vers=3,port=7000,mountport=7000,addr=127.0.0.1
6 1 0:53 / /mnt/filer rw - nfs filer:/home rw,vers=3,mountport=20048,addr=192.0.2.1
)";

TEST_CASE("mount options follow the consistency model") {
  const std::string common = "vers=3,proto=tcp,port=7,mountport=7,mountproto=tcp,nolock,noacl,hard,";
  const Address address{"127.0.0.1", 7};
  CHECK(NfsMount{address, "work", Model::polling}.options() == common + "actimeo=0");
  CHECK(NfsMount{address, "work", Model::close_to_open}.options() == common + "lookupcache=positive,actimeo=3");
}

TEST_CASE("a client that listens on a wildcard is mounted through loopback") {
  CHECK(NfsMount{reachable({"0.0.0.0", 7}), "work"}.source() == "127.0.0.1:/work");
  const NfsMount six{reachable({"::", 7}), "work"};
  CHECK(six.source() == "[::1]:/work");
  CHECK(six.options().starts_with("vers=3,proto=tcp6,"));
}

TEST_CASE("the mount table finds the tailorfs mount that a path lies in, and no other") {
  const MountTable table(kMountInfo);
  CHECK(table.find("/mnt/my work/a/b").value().source == "/var/my cache");
  CHECK(table.find("/mnt/nfs").value().nfs_address() == Address{"127.0.0.1", 7000});
  for (const char* path : {"/mnt", "/mnt/my workshop", "/mnt/my work/scratch/a", "/mnt/filer"}) {
    CAPTURE(path);
    CHECK_FALSE(table.find(path));
  }
}

TEST_CASE("a path in a mount is traced to the top of the export, also where a folder of it is mounted") {
  const MountTable table(std::string(kMountInfo) + R"(7 1 0:50 /a\040b /mnt/part rw - fuse.tailorfs /cache rw
8 1 0:52 / /mnt/deep rw - nfs [::1]:/work/a/b rw,vers=3,port=7000,mountport=7000,addr=::1
)");
  const auto traced = [&table](const char* path) { return table.find(path).value().path_in_export(path); };
  CHECK(traced("/mnt/my work") == "/");
  CHECK(traced("/mnt/nfs/a/b") == "/a/b");
  CHECK(traced("/mnt/part/c") == "/a b/c");
  CHECK(traced("/mnt/deep/c") == "/a/b/c");
  CHECK(traced("/mnt/bound/c") == "/sub/c");
}

TEST_CASE("the mount table knows when a client serves a second mount") {
  const MountTable table(kMountInfo);
  CHECK(table.sibling_of(table.find("/mnt/nfs").value()).value().point == "/mnt/bound");
  CHECK_FALSE(table.sibling_of(table.find("/mnt/my work").value()));
}

TEST_CASE("a path is resolved without looking into a tailorfs mount, which may hang") {
  const TempDir dir;
  const std::string top = std::filesystem::canonical(dir.path());
  std::filesystem::create_directory(top + "/mount");
  std::filesystem::create_symlink("mount", top + "/alias");
  std::filesystem::create_symlink("../elsewhere", top + "/mount/link");

  CHECK(MountTable("").resolve(top + "/alias/link/") == top + "/elsewhere");
  const MountTable mounted("2 1 0:50 / " + top + "/mount rw - fuse.tailorfs /cache rw");
  CHECK(mounted.resolve(top + "/alias/link/") == top + "/mount/link");
}

}  // namespace
}  // namespace tailorfs::test
