#pragma once

#include "rpc/link/delayed_names.h"
#include "rpc/link/link_calls.h"
#include "rpc/link/whole_file.h"
#include "rpc/transport/compression.h"
#include "test/sim/scenario.h"

namespace tailorfs::sim {

// A holder of the key that makes link calls of its own.
class RawClient {
 public:
  RawClient(World& world, const Address& server) : world_(world) {
    const auto dialled = world.begin(world.network().host("raw").connect(server, SourcePort::any));
    world.run_until([&] { return dialled->has_value(); });
    auto stream = compress_stream(world.runtime(), std::move(***dialled), std::make_shared<WireCount>());
    channel = std::make_shared<Channel>(world.runtime(), std::move(stream));
    scope_.spawn(assign(&end_, channel->run(nullptr)));
    root = call(link::HelloArgs{ClientId{7}}).root;
  }

  template <class Args>
  Pending<Result<typename Args::Reply>> begin(const Args& args, const Credential& who = kOwner) {
    const Caller caller{who, {{world_.runtime().random(), 1}}};
    return world_.begin(link::call(channel, args, caller));
  }
  template <class Args>
  typename Args::Reply call(const Args& args, const Credential& who = kOwner) {
    const Result<typename Args::Reply> reply = world_.finish(begin(args, who));
    REQUIRE(reply.error().message == std::string());
    return *reply;
  }

  Handle root;
  std::shared_ptr<Channel> channel;

 private:
  World& world_;
  Error end_;
  Scope scope_;
};

}  // namespace tailorfs::sim
