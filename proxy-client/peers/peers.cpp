#include "proxy-client/peers/peers.h"

#include "rpc/transport/acceptor.h"

namespace tailorfs {
namespace {

constexpr size_t kMostPeerConnections = 512;
constexpr Duration kFirstCallLimit = 10s;
// Generous, because a peer may have a call waiting here for each block of its read-ahead.
constexpr ChannelLimits kPeerLimits{1024, 1024 * (kBlockSize + KiB)};

}  // namespace

Result<std::unique_ptr<Peers>> Peers::start(const WalkContext& cache, BlockLocator& seeker, Network& network,
                                            Link& link, const PeerOptions& options) {
  Result<std::unique_ptr<Listener>> listener = network.listen(options.listen);
  if (!listener) return Error{listener.error().code, listener.error().message + "; change peers.listen"};
  Address address = options.advertise.value_or((*listener)->address());
  if (address.port == 0) address.port = (*listener)->address().port;
  if (cache.blocks.capacity() > 0) link.advertise(address);
  return std::unique_ptr<Peers>(new Peers(cache, seeker, seeker.use_peers(network, link), std::move(*listener)));
}

Peers::Peers(const WalkContext& cache, BlockLocator& seeker, const PeerPool& pool, std::unique_ptr<Listener> listener)
    : runtime_(cache.runtime), blocks_(cache.blocks), listener_(std::move(listener)), locator_(seeker), pool_(pool) {
  scope_.spawn(
      accept_connections(runtime_, *listener_, kMostPeerConnections, std::bind_front(&Peers::serve_connection, this)));
}

Task<void> Peers::serve_connection(std::unique_ptr<Stream> stream) {
  Channel channel(runtime_, std::move(stream), kPeerLimits);
  const auto impatience = runtime_.after(kFirstCallLimit, [&channel] {
    if (channel.bytes_received() == 0) channel.close({ETIMEDOUT, "it never called"});
  });
  co_await channel.run(this);
}

Service::Work Peers::take(Call call) {
  if (auto settled = link::answer_by_header(call)) return answer_at_once(std::move(*settled));
  if (call.procedure != link::BlockArgs::kProcedure) return refuse(Refusal::no_such_procedure);
  return {link::answer_by<link::BlockArgs>(this, call.arguments), kBlockSize};
}

Task<link::BlockReply> Peers::serve(link::BlockArgs args) {
  if (args.waits) co_await locator_.wait_while_expected(args);
  if (!blocks_.has(args.file, args.version, args.block))
    co_return link::BlockReply{.is_coming = locator_.expects(args)};
  link::BlockReply reply{Bytes::uninitialized(args.length)};
  const bool is_intact = co_await blocks_.read(args.file, args.version, args.block, reply.data.writable());
  if (!is_intact) co_return link::BlockReply();
  bytes_served_ += args.length;
  co_return reply;
}

PeerStatus Peers::status() const {
  PeerStatus status{.listen = listener_->address(), .bytes_served = bytes_served_};
  pool_.report(status);
  return status;
}

}  // namespace tailorfs
