#include "test/lab/session.h"

#include <unistd.h>

namespace tailorfs::lab {
namespace {

std::string loopback(uint16_t port) { return Address{kLoopback, port}.to_string(); }

void await_connection(const Proxy& client) {
  if (!eventually([&] { return client.status().flag("/link/connected"); })) fail("the proxy client does not connect");
}

}  // namespace

Session::Session(const SessionOptions& options)
    : common_{.user = options.user}, origin_(options.folder.empty() ? new_folder("origin") : options.folder) {
  if (options.origin == Origin::ganesha) ganesha_ = std::make_unique<Ganesha>(origin_, options.ganesha_caching);
  const uint16_t server_port = unused_port();
  if (options.link) wan_ = std::make_unique<Wan>(server_port, *options.link);

  common_.session_file = new_folder("session") + "/lab.yaml";
  Command init{"--export", export_name(), "--server", loopback(wan_ ? wan_->port() : server_port)};
  if (!options.profile.empty()) init.insert(init.end(), {"--profile", options.profile});
  output_of(common_.command("init", init));
  common_.settings = {{"server.listen", loopback(server_port)}, {"server.state_dir", new_folder("state")}};
  if (!options.consistency.empty()) common_.settings["consistency"] = options.consistency;
  common_ = common_.with(options.settings);
  server_ = std::make_unique<ForegroundProxy>(ForegroundProxy::Role::server, common_);
}

Ganesha& Session::ganesha() {
  if (!ganesha_) fail("this session's origin is a directory");
  return *ganesha_;
}

Wan& Session::wan() {
  if (!wan_) fail("this session has no relay");
  return *wan_;
}

Invocation Session::new_client(const Settings& overrides) const {
  return common_.with({{"client.listen", loopback(unused_port())}, {"client.cache_dir", new_folder("cache")}})
      .with(overrides);
}

ForegroundProxy& Session::add_client(const Settings& overrides) {
  ForegroundProxy& client = clients_.emplace_back(ForegroundProxy::Role::client, new_client(overrides));
  await_connection(client);
  return client;
}

ForegroundProxy& Session::add_near_client() { return add_client({{"client.server", loopback(server_->port())}}); }

Mount& Session::add_mount(const Settings& overrides) {
  Mount& mount = mounts_.emplace_back(new_client(overrides), new_folder("mount"));
  await_connection(mount);
  return mount;
}

std::string Session::new_folder(const std::string& name) const {
  std::string path = scratch_folder(name);
  check_call(chown(path.c_str(), common_.user, common_.user), "giving away " + path);
  return path;
}

}  // namespace tailorfs::lab
