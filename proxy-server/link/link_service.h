#pragma once

#include <map>

#include "proxy-server/link/dispatcher.h"
#include "rpc/transport/compression.h"

namespace tailorfs {

class LinkService;

// What the connections of one proxy server share.
struct Connections {
  std::map<ClientId, std::shared_ptr<LinkService>> latest;  // Each client's newest connection.
  std::map<uint32_t, uint64_t> calls;                       // By procedure.
  log::Trouble refusals;                                    // A stranger that tries again and again gets one line.
};

// One connection: it greets the client, decodes its calls, bounds their memory and encodes the replies.
class LinkService final : public Service, public std::enable_shared_from_this<LinkService> {
 public:
  LinkService(ServerCore& core, Connections& connections, std::unique_ptr<Stream> stream);

  // Until the connection has ended and its calls are over.
  Task<void> run();
  const Channel& channel() const { return *channel_; }
  const WireCount& wire() const { return *wire_; }

  Work take(Call call) override;

  Task<link::HelloReply> serve(link::HelloArgs args);
  Task<link::GetinvReply> serve(link::GetinvArgs args);
  Task<link::Empty> serve(link::ReclaimArgs args);
  Task<link::Empty> serve(link::GoodbyeArgs args);
  Task<link::LockReply> serve(link::LockArgs args);

 private:
  Work route(Call call);
  template <class Args>
  Task<Answer> relay(Caller caller, Args args);
  template <class Args>
  Work decode_and_relay(Caller caller, Decoder in);
  template <class Args>
  Work work_for(Caller caller, Args args);
  void retire(Error why);

  ServerCore& core_;
  Connections& connections_;
  std::shared_ptr<WireCount> wire_ = std::make_shared<WireCount>();
  std::shared_ptr<Channel> channel_;
  Dispatcher dispatcher_;
  ServedCalls served_{core_.waits, channel_};
  ClientId client_ = ClientId::none;
  Fence fence_;
  size_t large_listings_ = 0;  // Under way.
};

}  // namespace tailorfs
