#include "sessions/control/public_socket.h"

#include <cerrno>

#include "common/async/contained.h"
#include "common/base/log.h"
#include "common/net/socket_stream.h"
#include "sessions/os/unix_socket.h"

namespace tailorfs {
namespace {

// So that users cannot take the descriptors and the memory that the mount needs.
constexpr size_t kMostCallsOfUser = 32;
constexpr size_t kMostPublicCalls = 128;

Result<Credential> credential_of_peer(int socket) {
  const Result<ucred> peer = peer_of(socket);
  if (!peer) return peer.error();
  const Result<std::vector<gid_t>> groups = groups_of_peer(socket);
  if (!groups) return groups.error();
  Credential credential{.uid = peer->uid, .gid = peer->gid};
  for (const gid_t group : *groups) credential.add_group(group);
  return credential;
}

}  // namespace

class PublicSocket::Seat {
 public:
  Seat(std::multiset<uid_t>& callers, uid_t user) : callers_(callers), place_(callers.insert(user)) {}
  Seat(const Seat&) = delete;
  ~Seat() { callers_.erase(place_); }

 private:
  std::multiset<uid_t>& callers_;
  std::multiset<uid_t>::iterator place_;
};

PublicSocket::PublicSocket(EventLoop& loop, std::string folder, Offer offer)
    : loop_(loop), folder_(std::move(folder)), offer_(std::move(offer)) {
  Result<UniqueFd> listener = listen_unix(public_socket_name(folder_));
  if (listener) {
    accepting_.spawn(accept_forever(std::move(*listener)));
  } else {
    log::warning("{}; `tailorfs list` and other users will not find this proxy", listener.error().message);
  }
}

bool PublicSocket::is_owner_or_root(const Credential& caller) { return caller.uid == 0 || caller.uid == geteuid(); }

Task<void> PublicSocket::accept_forever(UniqueFd listener) {
  FdWatch watch(loop_, listener.get());
  while (true) {
    // One at a turn of the loop, however fast they come.
    co_await watch.readable();
    UniqueFd socket(accept4(listener.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (socket) {
      conversations_.spawn(serve(std::move(socket)));
    } else if (errno != EAGAIN) {
      co_await loop_.sleep(100ms);
    }
  }
}

Task<void> PublicSocket::serve(UniqueFd socket) {
  const Result<Credential> caller = credential_of_peer(socket.get());
  if (!caller) co_return turn_away(socket.get(), caller.error());
  if (callers_.size() >= kMostPublicCalls || callers_.count(caller->uid) >= kMostCallsOfUser) {
    const Error busy{EUSERS, "too many commands are waiting for the proxy; try again when some have ended"};
    co_return turn_away(socket.get(), busy);
  }
  const Seat seat(callers_, caller->uid);

  const Error refusal = belongs_to_another(folder_);
  ControlRequests requests(loop_, refusal);
  const bool is_admitted = co_await contained(offer_(*caller, &requests), false);
  if (!is_admitted) co_return turn_away(socket.get(), refusal);
  std::unique_ptr<Stream> stream = make_socket_stream(loop_, std::move(socket));
  co_await requests.converse(std::move(stream));
}

}  // namespace tailorfs
