#pragma once

#include <list>
#include <memory>
#include <string>

#include "test/lab/ganesha.h"
#include "test/lab/proxy.h"
#include "test/lab/wan.h"

namespace tailorfs::lab {

enum class Origin : uint8_t { directory, ganesha };

struct SessionOptions {
  std::string consistency;  // May be empty, to leave it to the profile.
  Origin origin = Origin::directory;
  std::optional<netem::LinkShape> link;  // Without it, clients connect straight to the server.
  Settings settings;                     // For every member.
  uid_t user = 0;                        // Who owns the origin's folder and runs the proxies.
  std::string profile;
  std::string folder;  // What the origin exports. Without it, a new folder.
  Ganesha::Caching ganesha_caching = Ganesha::Caching::none;
};

// A session made by `tailorfs init`, with its origin and its server running.
class Session {
 public:
  explicit Session(const SessionOptions& options);

  // A path in the folder that the origin exports.
  std::string at_origin(const std::string& name = ".") const { return origin_ + "/" + name; }
  // The value of server.export.
  std::string export_name() const { return ganesha_ ? ganesha_->endpoint().url() : origin_; }
  ForegroundProxy& server() { return *server_; }
  Ganesha& ganesha();
  Wan& wan();

  // How to run one more client, with a port and a cache of its own.
  Invocation new_client(const Settings& overrides = {}) const;
  // Each starts a client that lives as long as the session, and returns once it is connected.
  ForegroundProxy& add_client(const Settings& overrides = {});
  ForegroundProxy& add_near_client();  // It bypasses the relay.
  Mount& add_mount(const Settings& overrides = {});

  // A new folder that belongs to the session's user.
  std::string new_folder(const std::string& name) const;

 private:
  Invocation common_;
  std::string origin_;
  std::unique_ptr<Ganesha> ganesha_;
  std::unique_ptr<ForegroundProxy> server_;
  std::unique_ptr<Wan> wan_;
  std::list<ForegroundProxy> clients_;
  std::list<Mount> mounts_;
};

}  // namespace tailorfs::lab
