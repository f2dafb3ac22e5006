#pragma once

#include "proxy-client/consistency/consistency.h"

namespace tailorfs {

// Fetches and applies invalidations with GETINV.
class Poller {
 public:
  enum class News : uint8_t { none, some, everything };

  explicit Poller(const ClientModelContext& context) : context_(context) {}

  // Polls until the server has no more. Nothing, if the connection ends first.
  Task<std::optional<News>> poll(std::shared_ptr<Channel> channel, std::vector<Handle> renewals = {});
  // Every invalidation from before this moment has been applied.
  Instant complete_at() const { return complete_at_; }
  Duration round_trip() const { return round_trip_; }

 private:
  ClientModelContext context_;
  Timestamp applied_ = Timestamp::none;
  Instant complete_at_ = Instant(Duration::min() / 2);
  Duration round_trip_{};
};

}  // namespace tailorfs
