#pragma once

#include <string>
#include <vector>

#include "common/network.h"
#include "rpc/session_terms.h"
#include "sessions/ip_address.h"

namespace tailorfs {

constexpr uint16_t kDefaultLinkPort = 7049;

struct ServerSettings {
  Address listen{"0.0.0.0", kDefaultLinkPort};
  std::string origin;  // The setting `export`: an nfs:// URL or a directory.
  std::string state_dir;

  bool exports_directory() const { return origin.starts_with('/'); }
};

struct ClientSettings {
  Address server;
  Address listen{"127.0.0.1", 0};
  std::vector<IpRange> allow;
  std::string cache_dir;
  uint64_t cache_size = 10 * GiB;
};

// What a session file says, with its defaults filled in. Every path is absolute.
struct Settings {
  std::string session;
  std::string key_file;
  std::string key;  // What that file holds.
  SessionTerms terms;
  ServerSettings server;
  ClientSettings client;
};

// The code of an Error that the caller mends by changing the command or the session file: exit status 2.
constexpr int kWrongCall = -1;

}  // namespace tailorfs
