#include "common/net/socket_stream.h"

#include <netdb.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <array>
#include <cerrno>
#include <climits>
#include <vector>

#include "common/base/log.h"

namespace tailorfs {
namespace {

Address address_of(int fd, int (*query)(int, sockaddr*, socklen_t*)) {
  sockaddr_storage storage{};
  auto* address = reinterpret_cast<sockaddr*>(&storage);
  socklen_t size = sizeof storage;
  std::array<char, NI_MAXHOST> host{};
  if (query(fd, address, &size) != 0 || storage.ss_family == AF_UNIX ||
      getnameinfo(address, size, host.data(), host.size(), nullptr, 0, NI_NUMERICHOST) != 0) {
    return {};
  }
  return {host.data(), ntohs(reinterpret_cast<sockaddr_in*>(address)->sin_port)};  // IPv6 has it at the same place.
}

// These fail harmlessly on a Unix socket.
void tune(int fd) {
  const auto set = [fd](int level, int option, int value) { setsockopt(fd, level, option, &value, sizeof value); };
  set(IPPROTO_TCP, TCP_NODELAY, 1);
  // Keeps NAT entries alive, and frees the connections of peers that vanished.
  set(SOL_SOCKET, SO_KEEPALIVE, 1);
  set(IPPROTO_TCP, TCP_KEEPIDLE, 60);
  set(IPPROTO_TCP, TCP_KEEPINTVL, 10);
}

class SocketStream final : public Stream {
 public:
  SocketStream(EventLoop& loop, UniqueFd socket)
      : socket_(std::move(socket)), watch_(loop, socket_.get()), remote_(address_of(socket_.get(), &getpeername)) {
    tune(socket_.get());
  }

  Task<Result<size_t>> read(std::span<char> into) override {
    while (!closed_) {
      // Waiting also lets the rest of the loop run when this peer never pauses.
      if (drained_ || reads_in_a_row_ >= kReadsPerTurn) {
        co_await watch_.readable();
        reads_in_a_row_ = 0;
      }
      ++reads_in_a_row_;
      const ssize_t size = recv(socket_.get(), into.data(), into.size(), 0);
      drained_ = size < static_cast<ssize_t>(into.size());
      if (size > 0) co_return static_cast<size_t>(size);
      if (size == 0) break;
      if (errno != EAGAIN && errno != EINTR) co_return system_error("the connection failed");
    }
    co_return ended();
  }

  Task<Result<void>> write(std::span<const Bytes> pieces) override {
    std::vector<iovec> parts;
    parts.reserve(pieces.size());
    for (const Bytes& piece : pieces) {
      if (!piece.empty()) parts.push_back({const_cast<char*>(piece.data()), piece.size()});
    }
    for (std::span<iovec> left(parts); !left.empty();) {
      if (closed_) co_return ended();
      const msghdr message{.msg_iov = left.data(), .msg_iovlen = std::min<size_t>(left.size(), IOV_MAX)};
      const ssize_t size = sendmsg(socket_.get(), &message, MSG_NOSIGNAL);
      if (size >= 0) {
        left = advance(left, size);
      } else if (errno == EAGAIN) {
        co_await watch_.writable();
      } else if (errno != EINTR) {
        co_return system_error("the connection failed");
      }
    }
    co_return {};
  }

  void close() override {
    closed_ = true;
    shutdown(socket_.get(), SHUT_RDWR);
    watch_.interrupt();
  }

  Address local_address() const override { return address_of(socket_.get(), &getsockname); }
  Address remote_address() const override { return remote_; }

 private:
  static constexpr int kReadsPerTurn = 16;

  static Error ended() { return {ECONNRESET, "the connection was closed"}; }

  static std::span<iovec> advance(std::span<iovec> parts, size_t size) {
    for (; !parts.empty() && size >= parts.front().iov_len; parts = parts.subspan(1)) size -= parts.front().iov_len;
    if (!parts.empty())
      parts.front() = {static_cast<char*>(parts.front().iov_base) + size, parts.front().iov_len - size};
    return parts;
  }

  UniqueFd socket_;
  FdWatch watch_;
  Address remote_;
  bool closed_ = false;
  bool drained_ = false;
  int reads_in_a_row_ = 0;
};

class SocketListener final : public Listener {
 public:
  SocketListener(EventLoop& loop, UniqueFd socket)
      : loop_(loop), socket_(std::move(socket)), watch_(loop, socket_.get()) {}

  Task<std::unique_ptr<Stream>> accept() override {
    while (true) {
      UniqueFd accepted(accept4(socket_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
      if (accepted) {
        trouble_.clear("accepting connections again");
        co_return make_socket_stream(loop_, std::move(accepted));
      }
      if (errno == EAGAIN) {
        co_await watch_.readable();
      } else if (errno != EINTR && errno != ECONNABORTED) {
        trouble_.report(system_error("cannot accept a connection").message);
        co_await loop_.sleep(100ms);
      }
    }
  }

  Address address() const override { return address_of(socket_.get(), &getsockname); }

 private:
  EventLoop& loop_;
  UniqueFd socket_;
  FdWatch watch_;
  log::Trouble trouble_;
};

}  // namespace

std::unique_ptr<Stream> make_socket_stream(EventLoop& loop, UniqueFd socket) {
  return std::make_unique<SocketStream>(loop, std::move(socket));
}

std::unique_ptr<Listener> make_socket_listener(EventLoop& loop, UniqueFd socket) {
  return std::make_unique<SocketListener>(loop, std::move(socket));
}

}  // namespace tailorfs
