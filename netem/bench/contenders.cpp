#include "netem/bench/contenders.h"

namespace tailorfs::bench {
namespace {

Contender tailorfs_by(const std::string& front, lab::Session& session, const lab::Proxy& client) {
  return {.name = "tailorfs",
          .front = front,
          .calls = [&client] { return client.calls(); },
          .wan = &session.wan(),
          .proxies = {session.server().pid(), client.pid()}};
}

}  // namespace

Contender local_disk() { return {.name = "local disk", .front = "local"}; }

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
  Contender plain = {.name = "nfs-ganesha", .front = "libnfs", .wan = wan_.get()};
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
