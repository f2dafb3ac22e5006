#pragma once

#include <memory>
#include <string>

#include "common/net/network.h"
#include "common/storage/disk.h"
#include "proxy-client/api/client_file_system.h"
#include "proxy-client/api/client_options.h"
#include "proxy-client/api/client_status.h"
#include "proxy-client/api/warm_request.h"

namespace tailorfs {

// The cache and its link to the proxy server, without a front. Destroying it is as safe as a crash, once the calls
// on `files` have ended or been cancelled.
class ProxyClient {
 public:
  // Opens the cache on `disk`, and starts to connect. `network` must do the authentication; see rpc/transport/tls.h.
  // The three must outlive the client.
  static Task<Result<std::unique_ptr<ProxyClient>>> start(Runtime& runtime, Disk& disk, Network& network,
                                                          ClientOptions options);
  virtual ~ProxyClient() = default;

  virtual ClientFileSystem& files() = 0;
  virtual ClientId id() const = 0;

  // Waits for the outcome of the current attempt to connect, if there is no connection. The client goes on trying
  // after a failure. Trying again cannot mend EKEYREJECTED (another key or session) or EPROTO (another protocol).
  virtual Task<Result<SessionTerms>> connected() = 0;
  // Waits until the connection that works now, if any, has ended.
  virtual Task<void> disconnected() = 0;
  // Caches the trees and files at the paths, and keeps `progress` up to date meanwhile. Fails if a path is missing, if
  // the caller may not read some part, or if it all does not fit in the cache.
  virtual Task<Result<void>> warm(WarmRequest request, WarmProgress* progress) = 0;
  // Forgets the clean data and metadata at and below `path`, which is from the top of the export. It needs no link.
  virtual Task<void> invalidate(std::string path) = 0;
  // Waits until every change that was delayed before the call is committed at the origin. Fails if the origin refuses
  // one, or while there are conflicts.
  virtual Task<Result<void>> flush() = 0;
  // Saves the cache's newest entries and the journal. If nothing is delayed, it also gives up all delegations, so that
  // nobody waits for the lease. Call it before a planned stop.
  virtual Task<void> save() = 0;
  virtual ClientStatus status() const = 0;
};

}  // namespace tailorfs
