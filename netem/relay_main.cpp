// tailorfs-relay: the WAN relay as a program, for trying sessions by hand.
#include <fmt/format.h>

#include <CLI/CLI.hpp>
#include <csignal>

#include "common/net/tcp_network.h"
#include "netem/relay.h"

namespace tailorfs::netem {
namespace {

Duration from_milliseconds(double count) {
  return std::chrono::duration_cast<Duration>(std::chrono::duration<double, std::milli>(count));
}

int fail(const Error& error, int status) {
  fmt::print(stderr, "tailorfs-relay: {}\n", error.message);
  return status;
}

Task<void> wait_for_stop(EventLoop* loop, Relay* relay) {
  Condition stop;
  const auto on_interrupt = loop->on_signal(SIGINT, [&stop] { stop.notify_all(); });
  const auto on_terminate = loop->on_signal(SIGTERM, [&stop] { stop.notify_all(); });
  const auto on_cut = loop->on_signal(SIGUSR1, [relay] { relay->cut(Relay::Cut::silent); });
  const auto on_reset = loop->on_signal(SIGHUP, [relay] { relay->cut(Relay::Cut::reset); });
  const auto on_restore = loop->on_signal(SIGUSR2, [relay] { relay->restore(); });
  fmt::print("listening on {}\n", relay->address().to_string());
  std::fflush(stdout);
  co_await stop.wait();
}

int run(const std::string& from, const std::string& to, LinkShape shape) {
  const Result<Address> at = Address::parse(from);
  if (!at) return fail(at.error(), 2);
  const Result<Address> target = Address::parse(to);
  if (!target) return fail(target.error(), 2);

  use_precise_timers();
  EventLoop loop;
  TcpNetwork network(loop);
  const auto relay = Relay::start(loop, network, *at, *target, shape);
  if (!relay) return fail(relay.error(), 1);
  loop.run(wait_for_stop(&loop, relay->get()));
  const Relay::Traffic traffic = (*relay)->traffic();
  fmt::print("{} connections, {} bytes up, {} bytes down\n", traffic.connections, traffic.bytes_up, traffic.bytes_down);
  return 0;
}

}  // namespace
}  // namespace tailorfs::netem

int main(int argc, char** argv) {
  using tailorfs::netem::from_milliseconds;
  std::string from;
  std::string to;
  double round_trip = 0;
  double jitter = 0;
  double rate = 0;

  CLI::App app("Relays TCP connections as a WAN would carry them, and prints the byte counts when it is stopped.");
  app.footer("SIGUSR1 cuts the link silently, SIGHUP cuts it and ends its connections, and SIGUSR2 restores it.");
  app.add_option("LISTEN", from, "HOST:PORT to listen on; port 0 picks one")->required();
  app.add_option("TARGET", to, "HOST:PORT to relay to")->required();
  app.add_option("--rtt", round_trip, "Round-trip time, in ms")->check(CLI::Range(0.0, 1e6));
  app.add_option("--jitter", jitter, "Most extra delay each way, in ms")->check(CLI::Range(0.0, 1e6));
  app.add_option("--rate", rate, "Mbit/s each way; no limit without it")->check(CLI::Range(0.001, 1e6));
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : 2;
  }
  return tailorfs::netem::run(
      from, to, {from_milliseconds(round_trip), from_milliseconds(jitter), static_cast<uint64_t>(rate * 1e6)});
}
