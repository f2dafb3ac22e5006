#include "test/lab/wan.h"

#include "common/async/event_loop.h"
#include "common/net/tcp_network.h"
#include "test/lab/sandbox.h"

namespace tailorfs::lab {

// All that belongs to the relay's thread.
struct Wan::Running {
  EventLoop loop;
  TcpNetwork network{loop};
  std::unique_ptr<netem::Relay> relay;
  Condition stopped;

  Task<void> until_stopped() { co_await stopped.wait(); }
};

Wan::Wan(uint16_t target_port, netem::LinkShape shape) : port_(unused_port()) {
  auto started = started_.get_future();
  thread_ = std::thread([this, target_port, shape] {
    Running running;
    auto relay =
        netem::Relay::start(running.loop, running.network, {kLoopback, port_}, {kLoopback, target_port}, shape);
    if (!relay) fail(relay.error().message);
    running.relay = std::move(*relay);
    started_.set_value(&running);
    running.loop.run(running.until_stopped());
  });
  running_ = started.get();
}

Wan::~Wan() {
  running_->loop.post([this] { running_->stopped.notify_all(); });
  thread_.join();
}

void Wan::reshape(netem::LinkShape shape) {
  with_relay([&](netem::Relay& relay) { relay.reshape(shape); });
}

void Wan::cut(netem::Relay::Cut how) {
  with_relay([&](netem::Relay& relay) { relay.cut(how); });
}

void Wan::restore() {
  with_relay([](netem::Relay& relay) { relay.restore(); });
}

netem::Relay::Traffic Wan::traffic() {
  netem::Relay::Traffic traffic;
  with_relay([&](netem::Relay& relay) { traffic = relay.traffic(); });
  return traffic;
}

void Wan::with_relay(const std::function<void(netem::Relay&)>& action) {
  const auto done = std::make_shared<std::promise<void>>();
  auto finished = done->get_future();
  running_->loop.post([this, &action, done] {
    action(*running_->relay);
    done->set_value();
  });
  finished.wait();
}

}  // namespace tailorfs::lab
