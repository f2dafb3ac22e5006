#pragma once

#include <memory>

#include "common/event_loop.h"
#include "common/network.h"
#include "common/unique_fd.h"

namespace tailorfs {

// Each takes a non-blocking stream socket, TCP or Unix: a connected one, or one that listens.
std::unique_ptr<Stream> make_socket_stream(EventLoop& loop, UniqueFd socket);
std::unique_ptr<Listener> make_socket_listener(EventLoop& loop, UniqueFd socket);

}  // namespace tailorfs
