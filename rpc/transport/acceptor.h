#pragma once

#include <functional>
#include <memory>

#include "common/async/runtime.h"
#include "common/net/network.h"

namespace tailorfs {

using ConnectionHandler = std::function<Task<void>(std::unique_ptr<Stream>)>;

// Runs `serve` on each connection, side by side, until it is cancelled, which cancels them too. While `most` are being
// served, a further one is closed at once, and the log says why.
Task<void> accept_connections(Runtime& runtime, Listener& listener, size_t most, ConnectionHandler serve);

}  // namespace tailorfs
