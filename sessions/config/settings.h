#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/net/network.h"
#include "proxy-client/proxy_client.h"
#include "rpc/link/session_terms.h"
#include "sessions/os/ip_address.h"

namespace tailorfs {

constexpr uint16_t kDefaultLinkPort = 7049;

// As the session file spells it.
constexpr std::string_view write_back_name(WriteBack mode) {
  if (mode == WriteBack::until_sync) return "until-sync";
  return mode == WriteBack::none ? "none" : mode == WriteBack::data ? "data" : "all";
}

// Who reads a session file. It decides which settings are required, and which are of no effect.
enum class Role : uint8_t {
  server,
  client,
  either,    // Whichever ends the file describes, but at least one.
  observer,  // Only looks for a running proxy, so the key is not read.
};

// How a client is mounted.
enum class Via : uint8_t { automatic, nfs, fuse };

struct ServerSettings {
  Address listen{"0.0.0.0", kDefaultLinkPort};
  std::string origin;  // The setting `export`: an nfs:// URL or a directory.
  std::string state_dir;
  Duration rescan = 30s;  // May be kNever.

  bool exports_directory() const { return origin.starts_with('/'); }
};

struct ClientSettings {
  Address server;
  Address listen{"127.0.0.1", 0};
  std::vector<IpRange> allow;
  std::string cache_dir;
  bool has_further_caches = true;  // For jobs that run side by side. Not if --set has named the folder.
  uint64_t cache_size = 10 * GiB;
  std::optional<Via> via;  // The default depends on who mounts.
  bool read_only = false;
  WriteBack write_back = WriteBack::none;
  Duration flush_after = 30s;
  Prefetch prefetch = Prefetch::automatic;
  Offline offline = Offline::wait;
  LockScope locks = LockScope::session;
  Duration retry_gap = 1s;
  std::optional<uint32_t> retry_limit;
  std::string access_log;  // May be empty.
};

// What a session file says, with its defaults filled in. Every path is absolute.
struct Settings {
  std::string session;
  std::string profile;  // May be empty.
  std::string key_file;
  std::string key;  // What that file holds.
  SessionTerms terms{.model = Model::delegation};
  ServerSettings server;
  ClientSettings client;
  std::optional<PeerOptions> peers;
  std::optional<Address> metrics;
  std::string arguments = "FILE";  // What gives another command these settings, in shell words.
};

// The code of an Error that the caller mends by changing the command or the session file: exit status 2.
constexpr int kWrongCall = -1;

}  // namespace tailorfs
