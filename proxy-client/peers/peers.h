#pragma once

#include "proxy-client/fetch/walk_context.h"
#include "proxy-client/peers/block_locator.h"

namespace tailorfs {

// A client's part in client-to-client caching. It lets the BlockLocator ask peers, and serves the block cache to the
// session's other clients. It never serves delayed changes, which are in the journal and not in that cache.
class Peers final : public Service {
 public:
  // `network` must do the authentication. Call it before the link runs.
  static Result<std::unique_ptr<Peers>> start(const WalkContext& cache, BlockLocator& seeker, Network& network,
                                              Link& link, const PeerOptions& options);

  Work take(Call call) override;
  Task<link::BlockReply> serve(link::BlockArgs args);
  PeerStatus status() const;

 private:
  Peers(const WalkContext& cache, BlockLocator& seeker, const PeerPool& pool, std::unique_ptr<Listener> listener);
  Task<void> serve_connection(std::unique_ptr<Stream> stream);

  Runtime& runtime_;
  BlockCache& blocks_;
  std::unique_ptr<Listener> listener_;
  BlockLocator& locator_;
  const PeerPool& pool_;
  uint64_t bytes_served_ = 0;
  Scope scope_;
};

}  // namespace tailorfs
