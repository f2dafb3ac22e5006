#include "rpc/transport/acceptor.h"

#include "common/async/scope.h"
#include "common/base/log.h"

namespace tailorfs {
namespace {

Task<void> counted_in(size_t* count, Task<void> connection) {
  ++*count;
  co_await connection;
  --*count;
}

}  // namespace

Task<void> accept_connections(Runtime& runtime, Listener& listener, size_t most, ConnectionHandler serve) {
  const std::string port = listener.address().to_string();
  log::Trouble full;
  size_t open = 0;
  Scope connections;
  while (true) {
    std::unique_ptr<Stream> stream = co_await listener.accept();
    // Some may have been closed, and have yet to notice. This also keeps a flood from holding the loop.
    if (open == most) co_await runtime.sleep(0s);
    if (open == most) {
      full.report(fmt::format("refusing connections to {}: {} are open, which is the limit", port, most));
      continue;
    }
    if (open <= most / 2) full.clear(fmt::format("{} has room for connections again", port));
    connections.spawn(counted_in(&open, serve(std::move(stream))));
  }
}

}  // namespace tailorfs
