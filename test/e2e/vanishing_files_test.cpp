// The directory origin, beside a program that removes and replaces whatever it makes.
#include <csignal>

#include "test/e2e/variants.h"

namespace tailorfs::lab {
namespace {

TEST_CASE("the server answers every call while a program at the origin removes and replaces its files") {
  Session session({.consistency = "delegation"});
  NfsCaller nfs(session.add_client().endpoint());
  Process meddler("meddler", {"env", "-C", session.at_origin(), "perl", "-e", R"(
      for (;; select undef, undef, undef, 0.001) {
        for (<*>) { unlink or rmdir or rename $_, "moved"; $n++ % 3 or mkdir; $n % 7 or symlink "moved", $_ }
      })"});
  int made = 0;
  int vanished = 0;
  for (int round = 0; round < 100 || made == 0 || vanished == 0; ++round) {
    REQUIRE(round < 2000);
    const std::string name = std::to_string(round % 16);
    const std::array<std::function<NfsReply()>, 5> makers{
        [&] { return nfs.create(nfs.root(), name, UNCHECKED); },
        [&] { return nfs.create_exclusive(nfs.root(), name, round); }, [&] { return nfs.mkdir(nfs.root(), name); },
        [&] { return nfs.symlink(nfs.root(), name, "target"); }, [&] { return nfs.mknod(nfs.root(), name, NF3FIFO); }};
    const FileHandle file = makers.at(round % makers.size())().handle;
    if (file.empty()) continue;
    ++made;
    for (const NfsReply& reply :
         {nfs.write(file, 0, "text"), nfs.setattr(file, with_mode(0700)), nfs.link(file, nfs.root(), "link"),
          nfs.read(file, 0, 9), nfs.readlink(file), nfs.readdirplus(file, 0, 4096), nfs.commit(file),
          nfs.rename(nfs.root(), name, nfs.root(), "renamed"), nfs.remove(nfs.root(), "renamed")}) {
      if (reply.status == NFS3ERR_STALE) ++vanished;
      if (reply.status == NFS3ERR_SERVERFAULT || reply.status == NFS3ERR_IO) FAIL(nfsstat3_to_str(reply.status));
    }
  }
  meddler.end(SIGKILL);
  CHECK(open_and_read(nfs, put(nfs, "last", "text")) == "text");
}

}  // namespace
}  // namespace tailorfs::lab
