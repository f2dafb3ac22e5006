#pragma once

#include "common/async/event_loop.h"
#include "common/net/network.h"

namespace tailorfs {

// The real Network. A connection attempt gives up after a few seconds for each of the host's addresses.
class TcpNetwork final : public Network {
 public:
  explicit TcpNetwork(EventLoop& loop) : loop_(loop) {}

  Task<Result<std::unique_ptr<Stream>>> connect(Address to, SourcePort source) override;
  Result<std::unique_ptr<Listener>> listen(const Address& at) override;

 private:
  EventLoop& loop_;
};

}  // namespace tailorfs
