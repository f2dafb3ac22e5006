#include "test/e2e/variants.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

TEST_CASE("an origin with only NFSv4 is named as such, with the way to export it") {
  // Its origin brings rpcbind, and its entries there are taken over.
  Session session({.consistency = "delegation", .origin = Origin::ganesha});
  REQUIRE(session.server().stop() == 0);
  session.ganesha().kill();
  const std::string state = scratch_folder("nfs4");
  const bool has_rpcbind = GENERATE(true, false);
  const uint16_t port = has_rpcbind ? unused_port() : 2049;
  write_file(state + "/conf", fmt::format(R"(
    NFS_CORE_PARAM {{ Protocols = 4; NFS_Port = {}; Enable_UDP = false; }}
    NFSV4 {{ Graceless = true; RecoveryRoot = "{}"; }}
    EXPORT {{ Export_Id = 1; Path = "{}"; Pseudo = /x; Protocols = 4; Access_Type = RW; FSAL {{ Name = VFS; }} }})",
                                          port, state, session.at_origin()));
  const Process ganesha("ganesha", {"ganesha.nfsd", "-F", "-f", state + "/conf", "-L", "STDERR", "-p", state + "/pid"});
  REQUIRE(eventually([&] { return ganesha.errors().find("NFS SERVER INITIALIZED") != std::string::npos; }));
  if (!has_rpcbind) shell("/", "rpcinfo -d 100003 4");

  for (const std::string& url : {std::string("nfs://127.0.0.1/x"), fmt::format("nfs://127.0.0.1:{}/x", port),
                                 fmt::format("nfs://[::1]/x?nfsport={0}&mountport={0}", port)}) {
    const Outcome refused = run(session.server().invocation().with({{"server.export", url}}).command("server"));
    CAPTURE(url, has_rpcbind);
    CHECK(holds(refused.errors, "NFSv3 is missing"));
    CHECK(holds(refused.errors, "`mount -t nfs4` and set server.export to that directory"));
  }
}

}  // namespace
}  // namespace tailorfs::lab
