#pragma once

#include <cstdint>
#include <functional>
#include <memory>

#include "common/base/result.h"
#include "test/lab/libnfs.h"

namespace tailorfs::lab {

// One call at a time to a loopback port, through libnfs's raw interface.
class RpcConnection {
 public:
  // Hands one call to libnfs, with the callback and its private data.
  using Send = std::function<int(rpc_context*, rpc_cb, void*)>;
  // Gets libnfs's decoded results, which last only as long as it runs.
  using Receive = std::function<void(const void*)>;

  RpcConnection(uint16_t port, uid_t user);

  // As a hard mount does: when the connection breaks, it connects again and resends under the same XID.
  void call(const Send& send, const Receive& receive);
  // Gives up when the connection breaks or the call is refused.
  Result<void> call_once(const Send& send, const Receive& receive);

  // Drops the connection, and gives the next call the XID of the last one, as if its answer had been lost.
  void rewind();
  uint64_t calls() const { return calls_; }

 private:
  Result<void> attempt(uint32_t xid, const Send& send, const Receive& receive);
  Result<void> complete(const Send& send, const Receive& receive);

  uint16_t port_;
  uid_t user_;
  uint32_t next_xid_;
  uint64_t calls_ = 0;
  std::unique_ptr<rpc_context, void (*)(rpc_context*)> context_{nullptr, rpc_destroy_context};
};

}  // namespace tailorfs::lab
