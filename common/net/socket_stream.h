#pragma once

#include <memory>

#include "common/async/event_loop.h"
#include "common/base/unique_fd.h"
#include "common/net/network.h"

namespace tailorfs {

// Each takes a non-blocking stream socket, TCP or Unix: a connected one, or one that listens.
std::unique_ptr<Stream> make_socket_stream(EventLoop& loop, UniqueFd socket);
std::unique_ptr<Listener> make_socket_listener(EventLoop& loop, UniqueFd socket);

}  // namespace tailorfs
