// How long a file refuses its writer after a conflict.
#include "test/e2e/mishaps.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

TEST_CASE("unstable writes that have lost do not land on the winner after a kill") {
  Session session(delaying({}, each_origin("delegation")));
  write_file(session.at_origin("report"), "base");
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const FileHandle file = find(nfs, "report");
  must_work(nfs.write(file, 0, "mine", UNSTABLE));
  write_file(session.at_origin("report"), "the winner");
  REQUIRE(holds(flush(client), "tailorfs conflicts"));

  client.crash_and_restart();
  CHECK(nfs.commit(file).status == NFS3ERR_IO);
  CHECK(read_file(session.at_origin("report")) == "the winner");
}

TEST_CASE("a new mount is not refused for a conflict of the last one") {
  Session session(delaying());
  write_file(session.at_origin("report"), "base");
  const Invocation client = session.new_client();
  {
    const Mount first(client, session.new_folder("mount"));
    write_file(first / "report", "mine");
    write_file(session.at_origin("report"), "the winner");
    REQUIRE(holds(flush(first), "tailorfs conflicts"));
    crash(first);
  }
  const Mount second(client, session.new_folder("mount"));
  CHECK(truncate((second / "report").c_str(), 3) == 0);
  CHECK(read_file(second / "report") == "the");
}

}  // namespace
}  // namespace tailorfs::lab
