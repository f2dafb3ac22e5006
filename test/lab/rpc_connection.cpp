#include "test/lab/rpc_connection.h"

#include <poll.h>

#include <optional>
#include <random>

#include "test/lab/sandbox.h"

namespace tailorfs::lab {
namespace {

struct Pending {
  const RpcConnection::Receive* receive;
  std::optional<Result<void>> outcome;
};

Error libnfs_error(const char* message) { return {ECONNRESET, message != nullptr ? message : "the connection ended"}; }

void on_answer(rpc_context* /*context*/, int status, void* data, void* private_data) {
  auto& pending = *static_cast<Pending*>(private_data);
  if (pending.outcome) return;
  if (status == RPC_STATUS_SUCCESS) {
    (*pending.receive)(data);
    pending.outcome.emplace();
  } else {
    pending.outcome = libnfs_error(status == RPC_STATUS_ERROR ? static_cast<const char*>(data) : nullptr);
  }
}

}  // namespace

RpcConnection::RpcConnection(uint16_t port, uid_t user) : port_(port), user_(user), next_xid_(std::random_device()()) {}

void RpcConnection::call(const Send& send, const Receive& receive) {
  const uint32_t xid = next_xid_++;
  Result<void> outcome;
  const auto answered = [&] {
    outcome = attempt(xid, send, receive);
    return static_cast<bool>(outcome);
  };
  if (!eventually(answered)) fail("an NFS call fails: " + outcome.error().message);
}

Result<void> RpcConnection::call_once(const Send& send, const Receive& receive) {
  return attempt(next_xid_++, send, receive);
}

void RpcConnection::rewind() {
  context_.reset();
  --next_xid_;
}

Result<void> RpcConnection::attempt(uint32_t xid, const Send& send, const Receive& receive) {
  if (!context_) {
    context_.reset(rpc_init_context());
    rpc_set_uid(context_.get(), static_cast<int>(user_));
    rpc_set_gid(context_.get(), static_cast<int>(user_));
    const auto connect = [&](rpc_context* context, rpc_cb callback, void* pending) {
      return rpc_connect_async(context, kLoopback, port_, callback, pending);
    };
    if (auto connected = complete(connect, [](const void*) {}); !connected) return connected;
  }
  ++calls_;
  rpc_set_next_xid(context_.get(), xid);
  return complete(send, receive);
}

Result<void> RpcConnection::complete(const Send& send, const Receive& receive) {
  rpc_context* context = context_.get();
  Pending pending = {&receive};
  if (send(context, on_answer, &pending) != 0) pending.outcome = libnfs_error(rpc_get_error(context));
  while (!pending.outcome) {
    pollfd socket = {.fd = rpc_get_fd(context), .events = static_cast<short>(rpc_which_events(context))};
    if (poll(&socket, 1, kPatience / 1ms) == 0) fail("an NFS call gets no answer");
    if (rpc_service(context, socket.revents) < 0 && !pending.outcome) {
      pending.outcome = libnfs_error(rpc_get_error(context));
    }
  }
  // libnfs may still refer to `pending`, so it goes first.
  if (!*pending.outcome) context_.reset();
  return *pending.outcome;
}

}  // namespace tailorfs::lab
