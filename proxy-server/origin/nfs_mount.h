#pragma once

#include <memory>

#include "common/base/log.h"
#include "proxy-server/origin/nfs_url.h"
#include "rpc/fs/operations.h"
#include "rpc/transport/channel.h"

namespace tailorfs {

// One connection to a service of an NFS server, which moves messages for as long as it lives.
struct NfsConnection {
  NfsConnection(Runtime& runtime, std::unique_ptr<Stream> stream);

  Channel channel;
  uint64_t salt;  // Differs between connections.
  uint32_t max_read = 0;
  uint32_t max_write = 0;
  Scope tasks;
};

// An export of an NFSv3 server, and the connection to it, which is made again whenever it is lost.
class OriginMount {
 public:
  using Connection = std::shared_ptr<NfsConnection>;

  OriginMount(Runtime& runtime, Network& network, NfsUrl url)
      : runtime_(runtime), network_(network), url_(std::move(url)) {}

  // Must succeed before anything else is used.
  Task<Result<void>> mount();
  const Handle& root() const { return root_; }
  // Waits for an open connection, on which the server has shown that it serves the export.
  Task<Connection> connection();

 private:
  Task<Result<Connection>> dial(uint16_t port);
  Task<Result<Connection>> reach(uint32_t program, uint32_t version, uint16_t port);
  Task<Result<Handle>> request_root();
  Task<Result<FsinfoReply>> request_limits(Channel& channel);
  Task<Result<void>> connect();
  Task<bool> has_only_nfs4(Error failure);
  Task<void> stay_connected();
  Error explain(const Error& cause, std::string_view advice) const;

  Runtime& runtime_;
  Network& network_;
  NfsUrl url_;
  Handle root_;
  Connection current_;
  Condition connected_;
  log::Trouble trouble_;
  Scope upkeep_;
};

}  // namespace tailorfs
