#include "netem/relay.h"

#include <algorithm>
#include <cstdlib>
#include <deque>
#include <vector>

#include "common/async/scope.h"
#include "common/base/log.h"

namespace tailorfs::netem {
namespace {

// How much waits at the bottleneck before senders are held back. It also keeps the link busy while a timer is late.
constexpr Duration kQueueTime = 40ms;
// A packet takes about this long to send, within the two sizes below.
constexpr Duration kPacketTime = 1ms;
constexpr size_t kSmallestPacket = 1460;
constexpr size_t kLargestPacket = 256 * KiB;
// What one connection may have under way in one direction, as with TCP's window, when no rate gives a lower bound.
constexpr size_t kLargestWindow = 64 * MiB;

// One direction of the link, shared by all connections. Each packet's times follow from the previous packet's and
// never from when a timer fired, so coarse timers do not bend the rate.
struct Lane {
  Instant idle_from;  // When the bottleneck will have sent all that it holds.
  uint64_t delivered = 0;
};

struct Packet {
  Instant arrival;
  Bytes data;  // Empty for the end of the stream.
};

// One direction of one connection.
struct Flow {
  std::deque<Packet> packets;
  size_t bytes = 0;
  Condition changed;
};

class ShapingRelay final : public Relay {
 public:
  ShapingRelay(Runtime& runtime, Network& network, std::unique_ptr<Listener> listener, Address target, LinkShape shape)
      : runtime_(runtime),
        network_(network),
        listener_(std::move(listener)),
        target_(std::move(target)),
        shape_(shape) {
    accepting_.spawn(accept_all());
  }

  Address address() const override { return listener_->address(); }
  void reshape(LinkShape shape) override { shape_ = shape; }
  Traffic traffic() const override { return {up_.delivered, down_.delivered, accepted_}; }

  void cut(Cut how) override {
    cut_ = how;
    if (how == Cut::reset) connections_.cancel();
  }

  void restore() override {
    cut_.reset();
    restored_.notify_all();
  }

 private:
  Task<void> accept_all() {
    while (true) {
      std::unique_ptr<Stream> caller = co_await listener_->accept();
      if (cut_ == Cut::reset) continue;
      ++accepted_;
      connections_.spawn(relay(std::move(caller)));
    }
  }

  Task<void> relay(std::unique_ptr<Stream> caller) {
    co_await pass_at(runtime_.now() + shape_.round_trip);  // TCP's handshake.
    const auto callee = co_await network_.connect(target_, SourcePort::any);
    if (!callee) {
      log::debug("relay: {}", callee.error().message);
      co_return;
    }
    Scope directions;
    directions.spawn(carry(&up_, caller.get(), callee->get()));
    directions.spawn(carry(&down_, callee->get(), caller.get()));
    co_await directions.join();
  }

  Task<void> carry(Lane* lane, Stream* from, Stream* to) {
    Flow flow;
    Scope reading;
    reading.spawn(take_in(lane, from, &flow));
    while (true) {
      while (flow.packets.empty()) co_await flow.changed.wait();
      co_await pass_at(flow.packets.front().arrival);
      const std::vector<Bytes> arrived = take_arrived(*lane, flow);
      if (arrived.empty()) {
        to->close();
        co_return;
      }
      // After a failure the opposite direction meets the end of `to`, and passes that on.
      const Result<void> written = co_await to->write(arrived);
      if (!written) co_return;
    }
  }

  Task<void> take_in(Lane* lane, Stream* from, Flow* flow) {
    Bytes buffer = Bytes::uninitialized(kLargestPacket);
    for (bool open = true; open;) {
      while (flow->bytes >= window()) co_await flow->changed.wait();
      co_await sleep_until(lane->idle_from - kQueueTime);
      const Result<size_t> size = co_await from->read(buffer.writable().first(packet_size()));
      open = static_cast<bool>(size);
      Bytes data = Bytes::copy_of(buffer.view().substr(0, open ? *size : 0));
      flow->bytes += data.size();
      const Instant arrival = send(*lane, data.size());
      flow->packets.push_back({arrival, std::move(data)});
      flow->changed.notify_all();
    }
  }

  // Stops short of the end of the stream.
  std::vector<Bytes> take_arrived(Lane& lane, Flow& flow) const {
    std::vector<Bytes> arrived;
    for (const Instant now = runtime_.now(); !flow.packets.empty(); flow.packets.pop_front()) {
      Packet& packet = flow.packets.front();
      if (packet.arrival > now || packet.data.empty()) break;
      flow.bytes -= packet.data.size();
      lane.delivered += packet.data.size();
      arrived.push_back(std::move(packet.data));
    }
    flow.changed.notify_all();
    return arrived;
  }

  // Queues `size` bytes at the bottleneck, and says when they reach the far end.
  Instant send(Lane& lane, size_t size) {
    lane.idle_from = std::max(lane.idle_from, runtime_.now());
    if (shape_.bits_per_second != 0) lane.idle_from += Duration(size * 8 * std::nano::den / shape_.bits_per_second);
    const Duration jitter = shape_.jitter > 0ns ? Duration(runtime_.random() % shape_.jitter.count()) : 0ns;
    return lane.idle_from + shape_.round_trip / 2 + jitter;
  }

  size_t bytes_in(Duration time, size_t least, size_t most) const {
    if (shape_.bits_per_second == 0) return most;
    const double bytes = to_seconds(time) * static_cast<double>(shape_.bits_per_second) / 8;
    return std::clamp(static_cast<size_t>(bytes), least, most);
  }
  size_t packet_size() const { return bytes_in(kPacketTime, kSmallestPacket, kLargestPacket); }
  // Roomy enough to bind only when the receiver stalls or the link is cut.
  size_t window() const {
    return bytes_in(shape_.round_trip + shape_.jitter + 2 * kQueueTime, kLargestPacket, kLargestWindow);
  }

  Task<void> sleep_until(Instant time) {
    while (runtime_.now() < time) co_await runtime_.sleep(time - runtime_.now());
  }

  // What a silent cut holds up passes once it is over, as TCP would resend it.
  Task<void> pass_at(Instant time) {
    co_await sleep_until(time);
    while (cut_) co_await restored_.wait();
  }

  Runtime& runtime_;
  Network& network_;
  std::unique_ptr<Listener> listener_;
  Address target_;
  LinkShape shape_;
  Lane up_;
  Lane down_;
  uint64_t accepted_ = 0;
  std::optional<Cut> cut_;
  Condition restored_;
  Scope connections_;
  Scope accepting_;
};

}  // namespace

void use_precise_timers() { setenv("EVENT_PRECISE_TIMER", "1", 1); }

Result<std::unique_ptr<Relay>> Relay::start(Runtime& runtime, Network& network, const Address& at, Address target,
                                            LinkShape shape) {
  auto listener = network.listen(at);
  if (!listener) return listener.error();
  return std::unique_ptr<Relay>(
      std::make_unique<ShapingRelay>(runtime, network, std::move(*listener), std::move(target), shape));
}

}  // namespace tailorfs::netem
