#include "test/lab/ganesha.h"

#include <filesystem>
#include <mutex>

#include "test/lab/files.h"

namespace tailorfs::lab {
namespace {

constexpr const char* kConfiguration = R"(
NFS_CORE_PARAM {{
  Protocols = 3; NFS_Port = {nfs_port}; MNT_Port = {mount_port};
  Enable_NLM = false; Enable_RQUOTA = false; Enable_UDP = false;
}}
NFSV4 {{ Graceless = true; RecoveryRoot = "{state}"; }}
EXPORT {{
  Export_Id = 1; Path = "{path}"; Access_Type = RW; Squash = No_Root_Squash; SecType = sys;
  Protocols = 3; Transports = TCP; FSAL {{ Name = VFS; }}
  {export_caching}
}}
{caching}
)";

// nfs-ganesha exits if it cannot register. One rpcbind serves the whole sandbox.
void need_rpcbind() {
  static const Process rpcbind("rpcbind", {"rpcbind", "-f"});
  if (!eventually([] { return std::filesystem::exists("/run/rpcbind.sock"); })) {
    fail("rpcbind does not start\n" + rpcbind.errors());
  }
}

}  // namespace

Ganesha::Ganesha(const std::string& folder, Caching caching)
    : endpoint_{folder, unused_port(), unused_port()}, state_(scratch_folder("ganesha")) {
  const bool caches = caching == Caching::shipped;
  write_file(state_ + "/conf", fmt::format(fmt::runtime(kConfiguration), fmt::arg("nfs_port", endpoint_.nfs_port),
                                           fmt::arg("mount_port", endpoint_.mount_port), fmt::arg("state", state_),
                                           fmt::arg("path", folder),
                                           fmt::arg("export_caching", caches ? "" : "Attr_Expiration_Time = 0;"),
                                           fmt::arg("caching", caches ? "" : "MDCACHE { Dir_Chunk = 0; }")));
  start();
}

void Ganesha::start() {
  // Of two that register at the same time, one is refused.
  static std::mutex registering;
  const std::scoped_lock alone(registering);
  need_rpcbind();
  process_.emplace("ganesha",
                   Command{"ganesha.nfsd", "-F", "-f", state_ + "/conf", "-L", "STDERR", "-p", state_ + "/pid"});
  const auto serves = [&] { return process_->errors().find("NFS SERVER INITIALIZED") != std::string::npos; };
  eventually([&] { return serves() || !process_->running(); });
  if (!serves()) fail("nfs-ganesha does not start\n" + process_->errors());
}

}  // namespace tailorfs::lab
