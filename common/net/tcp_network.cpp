#include "common/net/tcp_network.h"

#include <fmt/format.h>
#include <netdb.h>
#include <netinet/in.h>
#include <poll.h>
#include <sys/socket.h>

#include <cerrno>

#include "common/net/socket_stream.h"

namespace tailorfs {
namespace {

constexpr Duration kConnectTimeout = 5s;

using AddressList = std::shared_ptr<addrinfo>;

Result<AddressList> resolve(const Address& address) {
  const addrinfo hints{.ai_flags = AI_NUMERICSERV, .ai_socktype = SOCK_STREAM};
  addrinfo* list = nullptr;
  if (const int failure = getaddrinfo(address.host.c_str(), std::to_string(address.port).c_str(), &hints, &list)) {
    return Error{EHOSTUNREACH, fmt::format("cannot find host '{}': {}", address.host, gai_strerror(failure))};
  }
  return AddressList(list, &freeaddrinfo);
}

UniqueFd new_socket(const addrinfo& address) {
  return UniqueFd(socket(address.ai_family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
}

// Takes a port from the range that the kernel's NFS client uses. Without the privilege, the socket stays unbound.
void bind_reserved(int fd, const addrinfo& peer, uint64_t random) {
  constexpr unsigned kFirst = 665;
  constexpr unsigned kCount = 1024 - kFirst;
  for (unsigned i = 0; i < kCount; ++i) {
    sockaddr_in6 any{};  // Zeroed, it is IPv4's wildcard too.
    any.sin6_family = peer.ai_family;
    any.sin6_port = htons(kFirst + (random % kCount + i) % kCount);
    if (bind(fd, reinterpret_cast<sockaddr*>(&any), peer.ai_addrlen) == 0 || errno != EADDRINUSE) return;
  }
}

// Gives zero or an errno value.
Task<int> finish_connecting(EventLoop& loop, int fd) {
  FdWatch watch(loop, fd);
  const auto timer = loop.after(kConnectTimeout, [&watch] { watch.interrupt(); });
  co_await watch.writable();
  pollfd state{.fd = fd, .events = POLLOUT};
  if (poll(&state, 1, 0) != 1) co_return ETIMEDOUT;
  int failure = 0;
  socklen_t size = sizeof failure;
  getsockopt(fd, SOL_SOCKET, SO_ERROR, &failure, &size);
  co_return failure;
}

}  // namespace

Task<Result<std::unique_ptr<Stream>>> TcpNetwork::connect(Address to, SourcePort source) {
  const auto look_up = [&to] { return resolve(to); };
  const Result<AddressList> list = co_await loop_.offload(look_up);
  if (!list) co_return list.error();

  int failure = 0;
  for (const addrinfo* address = list->get(); address != nullptr; address = address->ai_next) {
    UniqueFd socket = new_socket(*address);
    if (socket && source == SourcePort::reserved_if_allowed) bind_reserved(socket.get(), *address, loop_.random());
    failure = socket && ::connect(socket.get(), address->ai_addr, address->ai_addrlen) == 0 ? 0 : errno;
    if (failure == EINPROGRESS) failure = co_await finish_connecting(loop_, socket.get());
    if (failure != 0) continue;
    auto stream = make_socket_stream(loop_, std::move(socket));
    // Retrying a local port that nobody listens on can end with a socket that is connected to itself.
    if (stream->local_address() != stream->remote_address()) co_return std::move(stream);
    failure = ECONNREFUSED;
  }
  co_return system_error("cannot connect to " + to.to_string(), failure);
}

Result<std::unique_ptr<Listener>> TcpNetwork::listen(const Address& at) {
  const Result<AddressList> list = resolve(at);
  if (!list) return list.error();
  const addrinfo& address = **list;
  UniqueFd socket = new_socket(address);
  const int on = 1;
  if (!socket || setsockopt(socket.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
      bind(socket.get(), address.ai_addr, address.ai_addrlen) != 0 || ::listen(socket.get(), SOMAXCONN) != 0) {
    const int failure = errno;
    return system_error("cannot listen on " + at.to_string(), failure);
  }
  return make_socket_listener(loop_, std::move(socket));
}

}  // namespace tailorfs
