#pragma once

#include "rpc/link/link_calls.h"
#include "rpc/transport/acceptor.h"
#include "rpc/transport/compression.h"
#include "test/sim/scenario.h"

namespace tailorfs::sim {

// Passes on the calls between client 0 and the server, so that either end can be made to look like another release.
class GoBetween {
 public:
  explicit GoBetween(World& world)
      : world_(world),
        server_(world.client(0).options.server),
        port_(std::move(*world.network().host("between").listen({"", 1}))) {
    world.network().path("between", server_.host).shape.round_trip = 0s;
    scope_.spawn(accept_connections(world.runtime(), *port_, 16, std::bind_front(&GoBetween::connect, this)));
    world.client(0).options.server = port_->address();
  }
  // Lets time pass until the client has come this way.
  void step_in() {
    world_.client(0).save_and_restart();
    REQUIRE(world_.run(world_.client(0).proxy().connected()));
  }

  // Each end then takes the other for the first release, whose HELLO ends before the greeting.
  void hide_features() {
    rewrite = [](uint32_t procedure, const Bytes& message) {
      return Payload{procedure == link::HelloArgs::kProcedure ? without_greeting(message) : message};
    };
  }
  static constexpr size_t kGreetingSize = 4 + 12 + 16 + 4;
  static Bytes without_greeting(const Bytes& hello) { return hello.slice(0, hello.size() - kGreetingSize); }

  std::map<uint32_t, Answer> answers;  // By procedure. These calls are not passed on.
  std::function<Payload(uint32_t procedure, Bytes message)> rewrite = [](uint32_t, Bytes same) {
    return Payload{same};
  };
  std::map<uint32_t, uint64_t> calls;
  std::shared_ptr<Channel> to_client;
  std::shared_ptr<Channel> to_server;

 private:
  struct Forwarder final : Service {
    Forwarder(GoBetween& by, std::shared_ptr<Channel> to) : owner(by), onward(std::move(to)) {}
    Work take(Call call) override { return {owner.forward(onward, std::move(call))}; }
    GoBetween& owner;
    std::shared_ptr<Channel> onward;
  };

  Task<Answer> forward(std::shared_ptr<Channel> onward, Call call) {
    ++calls[call.procedure];
    if (const auto own = answers.find(call.procedure); own != answers.end()) co_return own->second;
    const Result<Bytes> results = co_await onward->call(call, rewrite(call.procedure, call.arguments));
    if (!results) co_return Answer::refuse(Refusal::system_error);
    co_return Answer{rewrite(call.procedure, *results)};
  }

  Task<void> pass_on(std::shared_ptr<Channel> from, std::shared_ptr<Channel> to) {
    Forwarder forwarder(*this, to);
    Scope running;
    Error end;
    running.spawn(assign(&end, from->run(&forwarder)));
    to->close(co_await from->closed());
    co_await running.join();
  }

  Task<void> connect(std::unique_ptr<Stream> accepted) {
    auto dialled = co_await world_.network().host("between").connect(server_, SourcePort::any);
    const auto open = [this](std::unique_ptr<Stream> stream) {
      return std::make_shared<Channel>(
          world_.runtime(), compress_stream(world_.runtime(), std::move(stream), std::make_shared<WireCount>()));
    };
    to_client = open(std::move(accepted));
    to_server = open(std::move(*dialled));
    Scope both;
    both.spawn(pass_on(to_client, to_server));
    both.spawn(pass_on(to_server, to_client));
    co_await both.join();
  }

  World& world_;
  Address server_;
  std::unique_ptr<Listener> port_;
  Scope scope_;
};

}  // namespace tailorfs::sim
