// An exported directory whose file system accepts a write, and says only later that it has no room for it.
#include "test/e2e/delaying.h"
#include "test/e2e/small_disk.h"
#include "test/lab/library.h"

namespace tailorfs::lab {
namespace {

// A mount of tailorfs is such a file system.
struct LateDisk {
  SessionOptions exported(SessionOptions options) const {
    options.settings["server.export"] = mount.path();
    return options;
  }

  SmallDisk disk{1 * MiB};
  Session below{{.consistency = kCloseToOpen, .settings = {{"server.export", disk.path()}}}};
  Mount& mount = below.add_mount();
};

TEST_CASE("a full disk that the origin reports only at close reaches a writer that syncs") {
  const std::string model = GENERATE(as<std::string>(), kCloseToOpen, "delegation", "whole-file");
  CAPTURE(model);
  const LateDisk late;
  Session session(late.exported({.consistency = model}));
  const Mount& mount = session.add_mount();
  const Outcome written = run({"dd", "if=/dev/urandom", "of=" + mount / "file", "bs=100k", "count=30", "conv=fsync"});
  const std::string flushed = flush(mount);
  // A whole copy is safe once the client has it, so there the news may come with its store.
  CHECK((written.errors + (model == "whole-file" ? flushed : "")).find("No space left") != std::string::npos);
}

TEST_CASE("a full disk that the origin reports only at close fails a flush, which works once there is room") {
  const bool delays_names = GENERATE(false, true);
  LateDisk late;
  Session session(late.exported(delays_names ? delaying_names() : delaying()));
  const Mount& mount = session.add_mount();
  const std::string content = random_bytes(3 * MiB);
  write_file(mount / "file", content);
  CHECK(flush(mount).find("No space left") != std::string::npos);
  late.disk.resize(8 * MiB);
  CHECK(flush(mount).empty());
  CHECK(difference(read_file(late.disk.path() + "/file"), content).empty());
}

TEST_CASE("a COMMIT does not vouch for writes that the origin refused at close") {
  const LateDisk late;
  Session session(late.exported({.consistency = kCloseToOpen}));
  NfsCaller nfs(session.add_client().endpoint());
  const FileHandle file = put(nfs, "file", random_bytes(1 * MiB));
  CHECK(nfs.write(file, 1 * MiB, "more", UNSTABLE).status == NFS3ERR_NOSPC);
}

}  // namespace
}  // namespace tailorfs::lab
