#include "netem/relay.h"

#include <algorithm>
#include <random>

#include "common/net/tcp_network.h"
#include "test/support/catch.h"

namespace tailorfs::test {
namespace {

using netem::LinkShape;
using netem::Relay;

Task<void> send(Stream* stream, Bytes data) { std::ignore = co_await stream->write(std::span(&data, 1)); }

Task<void> send_for_ever(Stream* stream, size_t* sent) {
  const Bytes data = Bytes::zeros(64 * KiB);
  for (Result<void> result; result; *sent += data.size()) result = co_await stream->write(std::span(&data, 1));
}

// Gives less than `size` if the stream ends first.
Task<std::string> receive(Stream* stream, size_t size) {
  std::string text(size, '\0');
  size_t filled = 0;
  while (filled < size) {
    const Result<size_t> got = co_await stream->read(std::span(text).subspan(filled));
    if (!got) break;
    filled += *got;
  }
  text.resize(filled);
  co_return text;
}

Bytes random_text(size_t size) {
  Bytes data = Bytes::uninitialized(size);
  std::ranges::generate(data.writable(), std::minstd_rand(1));
  return data;
}

struct Wan {
  struct Ends {
    std::unique_ptr<Stream> near;
    std::unique_ptr<Stream> far;
  };

  explicit Wan(LinkShape shape)
      : target(std::move(*network.listen(any_port))),
        relay(std::move(*Relay::start(loop, network, any_port, target->address(), shape))) {}

  std::unique_ptr<Stream> dial() { return std::move(*loop.run(network.connect(relay->address(), SourcePort::any))); }
  Ends connect() { return {dial(), loop.run(target->accept())}; }
  std::string read(Stream& stream, size_t size) { return loop.run(receive(&stream, size)); }
  void write(Stream& stream, std::string text) { loop.run(send(&stream, Bytes(std::move(text)))); }

  const Address any_port{"127.0.0.1", 0};
  EventLoop loop;
  TcpNetwork network{loop};
  std::unique_ptr<Listener> target;
  std::unique_ptr<Relay> relay;
};

// A busy machine can only make the relay late, so the least of a few times is the relay's own.
Duration least_time(Wan& wan, int tries, const std::function<void()>& action) {
  Duration least = Duration::max();
  for (int i = 0; i < tries; ++i) {
    const Instant start = wan.loop.now();
    action();
    least = std::min(least, wan.loop.now() - start);
  }
  return least;
}

TEST_CASE("the relay charges one round trip for a connection and one for an exchange, and counts the bytes") {
  Wan wan({.round_trip = 100ms});
  Wan::Ends ends;
  CHECK(least_time(wan, 1, [&] { ends = wan.connect(); }) >= 100ms);
  const Duration exchange = least_time(wan, 5, [&] {
    wan.write(*ends.near, "ping");
    REQUIRE(wan.read(*ends.far, 4) == "ping");
    wan.write(*ends.far, "answer");
    REQUIRE(wan.read(*ends.near, 6) == "answer");
  });
  CHECK(exchange >= 100ms);
  CHECK(exchange < 120ms);
  CHECK(wan.relay->traffic().bytes_up == 20);
  CHECK(wan.relay->traffic().bytes_down == 30);
  CHECK(wan.relay->traffic().connections == 1);
}

TEST_CASE("the relay's connections share its rate, which holds to within two percent") {
  Wan wan({.round_trip = 100ms, .bits_per_second = 40'000'000});
  const Wan::Ends one = wan.connect();
  const Wan::Ends two = wan.connect();
  const Bytes half_a_second = Bytes::zeros(2'500'000);
  const Duration time = least_time(wan, 4, [&] {
    std::string first;
    Scope scope;
    scope.spawn(send(one.near.get(), half_a_second));
    scope.spawn(send(two.near.get(), half_a_second));
    scope.spawn(assign(&first, receive(one.far.get(), half_a_second.size())));
    wan.read(*two.far, half_a_second.size());
    wan.loop.run(scope.join());
  });
  CHECK(time >= 1050ms);
  CHECK(time < 1070ms);
}

TEST_CASE("the relay keeps bytes in order under jitter, and closes only after the last") {
  Wan wan({.round_trip = 10ms, .jitter = 30ms, .bits_per_second = 50'000'000});
  const Wan::Ends ends = wan.connect();
  const Bytes data = random_text(1 * MiB);
  wan.loop.run(send(ends.near.get(), data));
  ends.near->close();
  CHECK((wan.read(*ends.far, data.size() + 1) == data.view()));
}

TEST_CASE("the relay holds a sender back when the receiver stalls") {
  Wan wan({.round_trip = 2ms, .bits_per_second = 1'000'000'000});
  const Wan::Ends ends = wan.connect();
  size_t sent = 0;
  Scope scope;
  scope.spawn(send_for_ever(ends.near.get(), &sent));
  // The window is about 10 MB, and the rest is for the kernel's socket buffers.
  constexpr size_t kMostHeld = 64 * MiB;
  for (size_t before = 0; sent != before && sent < kMostHeld;) {
    before = sent;
    wan.loop.run(wan.loop.sleep(100ms));
  }
  CHECK(sent < kMostHeld);
  const size_t more_than_held = sent + MiB;
  CHECK(wan.read(*ends.far, more_than_held).size() == more_than_held);
}

TEST_CASE("a silent cut lets nothing through, and loses nothing") {
  Wan wan({});
  const Wan::Ends ends = wan.connect();
  wan.relay->cut(Relay::Cut::silent);
  wan.write(*ends.near, "held");
  wan.loop.run(wan.loop.sleep(50ms));
  CHECK(wan.relay->traffic().bytes_up == 0);
  wan.relay->restore();
  CHECK(wan.read(*ends.far, 4) == "held");
}

TEST_CASE("a reset ends the relay's connections, and new ones too until it is restored") {
  Wan wan({});
  Wan::Ends ends = wan.connect();
  wan.relay->cut(Relay::Cut::reset);
  CHECK(wan.read(*ends.near, 1).empty());
  CHECK(wan.read(*ends.far, 1).empty());
  CHECK(wan.read(*wan.dial(), 1).empty());
  wan.relay->restore();
  ends = wan.connect();
  wan.write(*ends.near, "back");
  CHECK(wan.read(*ends.far, 4) == "back");
}

}  // namespace
}  // namespace tailorfs::test
