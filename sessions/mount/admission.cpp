#include "sessions/mount/admission.h"

#include <fmt/format.h>
#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <algorithm>
#include <cerrno>
#include <cstring>

#include "common/base/unique_fd.h"

namespace tailorfs {
namespace {

struct Endpoint {
  IpAddress address;
  uint16_t port;
};

// Asks the kernel for this host's TCP socket that is bound to `from` and connected to `to`; see sock_diag(7).
Result<inet_diag_msg> find_socket(const Endpoint& from, const Endpoint& to) {
  struct {
    nlmsghdr header;
    inet_diag_req_v2 body;
  } request{};
  request.header = {.nlmsg_len = sizeof request, .nlmsg_type = SOCK_DIAG_BY_FAMILY, .nlmsg_flags = NLM_F_REQUEST};
  request.body.sdiag_family = from.address.is_v4() ? AF_INET : AF_INET6;
  request.body.sdiag_protocol = IPPROTO_TCP;
  inet_diag_sockid& id = request.body.id;
  id = {.idiag_sport = htons(from.port),
        .idiag_dport = htons(to.port),
        .idiag_cookie = {INET_DIAG_NOCOOKIE, INET_DIAG_NOCOOKIE}};
  std::memcpy(id.idiag_src, from.address.bytes().data(), from.address.bytes().size());
  std::memcpy(id.idiag_dst, to.address.bytes().data(), to.address.bytes().size());

  struct {
    nlmsghdr header;
    union {
      inet_diag_msg socket;
      nlmsgerr failure;
    };
  } reply{};
  // The kernel has answered by the time that `send` returns, so this never waits.
  const UniqueFd kernel(socket(AF_NETLINK, SOCK_DGRAM | SOCK_CLOEXEC | SOCK_NONBLOCK, NETLINK_SOCK_DIAG));
  if (!kernel || send(kernel.get(), &request, sizeof request, 0) < 0 ||
      recv(kernel.get(), &reply, sizeof reply, 0) < 0) {
    return system_error("the kernel does not say who owns it (sock_diag)");
  }
  if (reply.header.nlmsg_type != SOCK_DIAG_BY_FAMILY) {
    return Error{-reply.failure.error, "it is closed already, or the kernel lacks the module tcp_diag"};
  }
  return reply.socket;
}

Result<uid_t> owner_of(const Endpoint& from, const Endpoint& to) {
  const Result<inet_diag_msg> found = find_socket(from, to);
  if (!found) return found.error();
  // A socket that its owner has closed shows as root's, and a miss may turn up a listener on the same port.
  if (found->idiag_state != TCP_ESTABLISHED || found->idiag_inode == 0) return Error{ENOTCONN, "it is closed already"};
  return found->idiag_uid;
}

}  // namespace

Result<void> admit(const Address& local, const Address& remote, std::span<const IpRange> allow, uid_t own_user) {
  const auto refuse = [&remote](std::string_view why) {
    return Error{EACCES, fmt::format("refused an NFS connection from {}: {}", remote.host, why)};
  };
  const auto from = IpAddress::parse(remote.host);
  const auto to = IpAddress::parse(local.host);
  if (!from || !to) return Error{EACCES, "refused an NFS connection that is closed already"};

  if (!from->is_local()) {
    if (std::ranges::any_of(allow, [&from](const IpRange& range) { return range.contains(*from); })) return {};
    return refuse("the address is not in client.allow");
  }
  const Result<uid_t> owner = owner_of({*from, remote.port}, {*to, local.port});
  if (!owner) return refuse(owner.error().message);
  if (*owner == 0 || *owner == own_user) return {};
  return refuse(fmt::format("it belongs to user {}, who must go through a mount or run a client of their own", *owner));
}

Result<void> check_local_admission() {
  const UniqueFd listener(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  const UniqueFd caller(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
  sockaddr_in to{.sin_family = AF_INET, .sin_addr = {htonl(INADDR_LOOPBACK)}};
  sockaddr_in from{};
  const auto raw = [](sockaddr_in& address) { return reinterpret_cast<sockaddr*>(&address); };
  socklen_t size = sizeof to;
  if (bind(listener.get(), raw(to), size) != 0 || listen(listener.get(), 1) != 0 ||
      getsockname(listener.get(), raw(to), &size) != 0 || connect(caller.get(), raw(to), size) != 0 ||
      getsockname(caller.get(), raw(from), &size) != 0) {
    return {};  // This says nothing about the address that the client will listen on.
  }
  if (admit({"127.0.0.1", ntohs(to.sin_port)}, {"127.0.0.1", ntohs(from.sin_port)}, {}, geteuid())) return {};
  return Error{
      ENODEV,
      "an NFS mount needs the kernel's tcp_diag, to check who connects; run `modprobe tcp_diag`, or use --via fuse"};
}

}  // namespace tailorfs
