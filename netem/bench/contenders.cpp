#include "netem/bench/contenders.h"

#include <sys/mount.h>

namespace tailorfs::bench {
namespace {

Contender tailorfs_by(const std::string& front, lab::Session& session, const lab::Proxy& client) {
  return {.name = std::string(kOurs),
          .front = front,
          .calls = [&client] { return client.calls(); },
          .wan = &session.wan(),
          .servers = {session.server().pid(), client.pid()}};
}

}  // namespace

Contender local_disk() { return {.name = "local disk", .front = "local"}; }

lab::Calls calls_of(const std::vector<const lab::Proxy*>& proxies) {
  lab::Calls sum;
  for (const lab::Proxy* proxy : proxies) {
    for (const auto& [procedure, count] : proxy->calls()) sum[procedure] += count;
  }
  return sum;
}

lab::SessionOptions session_of(const Run& run, lab::SessionOptions options, const std::string& folder) {
  options.origin = run.origin == Origin::nfs ? lab::Origin::ganesha : lab::Origin::directory;
  options.ganesha_caching = lab::Ganesha::Caching::shipped;
  options.link = run.link.shape;
  options.folder = folder;
  return options;
}

lab::SessionOptions exporting(const Run& run, const std::string& folder, lab::Settings settings) {
  return session_of(run, {.consistency = "delegation", .settings = std::move(settings)}, folder);
}

Passthrough::Passthrough(const std::string& folder) : path_(lab::scratch_folder("passthrough")) {
  const std::string build = lab::scratch_folder("example");
  lab::shell(build,
             "cc -O2 -o passthrough /usr/share/doc/libfuse3-dev/examples/passthrough_ll.c "
             "$(pkg-config --cflags --libs fuse3)");
  process_.emplace("passthrough.log",
                   lab::Command{build + "/passthrough", "-f", "-o", "cache=always,source=" + folder, path_});
  if (!lab::eventually([this] { return lab::is_mounted(path_); })) lab::fail("libfuse's example does not mount");
}

Passthrough::~Passthrough() { umount2(path_.c_str(), MNT_DETACH); }

Contender Passthrough::contender() const {
  return {.name = "passthrough_ll", .front = "FUSE", .servers = {process_->pid()}};
}

PlainNfs::PlainNfs(const std::string& folder, std::optional<netem::LinkShape> link)
    : ganesha_(folder, lab::Ganesha::Caching::shipped),
      wan_(link ? std::make_unique<lab::Wan>(ganesha_.endpoint().nfs_port, *link) : nullptr),
      nfs_(endpoint()) {
  nfs_.null();  // Connects, as a proxy client has before it is timed.
}

lab::Endpoint PlainNfs::endpoint() const {
  lab::Endpoint endpoint = ganesha_.endpoint();
  if (wan_) endpoint.nfs_port = wan_->port();
  return endpoint;
}

Contender PlainNfs::contender() {
  Contender plain = {.name = "nfs-ganesha", .front = "libnfs", .wan = wan_.get(), .servers = {ganesha_.pid()}};
  if (wan_) plain.calls = [this] { return lab::Calls{{"NFS", nfs_.connection().calls()}}; };
  return plain;
}

ThroughNfs::ThroughNfs(lab::Session& session, const lab::Settings& settings)
    : session_(session), client_(session.add_client(settings)), nfs_(client_.endpoint()) {
  nfs_.null();
}

Contender ThroughNfs::contender() const { return tailorfs_by("libnfs", session_, client_); }

ThroughFuse::ThroughFuse(lab::Session& session, const lab::Settings& settings)
    : session_(session), mount_(session.add_mount(settings)) {}

Contender ThroughFuse::contender() const { return tailorfs_by("FUSE", session_, mount_); }

}  // namespace tailorfs::bench
