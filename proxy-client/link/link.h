#pragma once

#include "common/base/log.h"
#include "proxy-client/api/client_options.h"
#include "proxy-client/api/client_status.h"
#include "proxy-client/link/sent_calls.h"
#include "proxy-client/link/window.h"
#include "rpc/link/link_calls.h"
#include "rpc/link/sharing.h"
#include "rpc/transport/compression.h"

namespace tailorfs {

// The client's end of the link. It reconnects whenever the connection ends, and resends each operation until it is
// answered.
class Link {
 public:
  // The part of the client that sets up each new connection and keeps it up. It also answers the server's calls.
  class Member : public Service {
   public:
    // Operations wait until this returns.
    virtual Task<void> join(std::shared_ptr<Channel> channel, link::HelloReply welcome) = 0;
    // Runs from then until the connection ends.
    virtual Task<void> stay(std::shared_ptr<Channel> channel) = 0;
  };
  // Identifies the attempt to send an operation that got the answer. Attempts are numbered in order, so the cache can
  // tell whether a call was sent before or after an invalidation arrived.
  struct Sending {
    uint64_t number = 0;
    Instant time;
  };

  Link(Runtime& runtime, Network& network, Address server, link::HelloArgs hello);
  // `gap` is the longest pause between two attempts to connect. `patience` is how long a caller will wait, or kNever.
  void set_retries(Duration gap, Duration patience);
  // Tells the server where this client serves its peers. A wildcard stands for the address that reaches the server.
  void advertise(Address address) { advertised_ = std::move(address); }
  // It is asked before each sending of a change to a file's content, which may have waited through a long outage. If it
  // says yes, the call fails with Status::overtaken.
  void set_fence(std::function<bool(const Handle&, const Caller&)> refuses) { refuses_ = std::move(refuses); }
  // Until it is cancelled.
  Task<void> run(Member* member);

  // Sends an operation and waits for its reply. If the server refuses the RPC, the status is Status::server_fault, and
  // the operation may have taken effect. If it needs a feature that the server lacks, it is not sent, and the status is
  // Status::not_supported.
  template <link::Operation Args>
  Task<typename Args::Reply> call(Caller caller, Args args, Sending* sending);
  // For the calls that keep up the session: one try. No operation is safe without them, so a failure ends the
  // connection.
  template <class Args>
  Task<Result<typename Args::Reply>> call_once(std::shared_ptr<Channel> channel, Args args) {
    ++calls_[link::procedure_of(args)];
    Result<typename Args::Reply> reply = co_await link::call(channel, std::move(args));
    if (!reply) channel->close(reply.error());
    co_return reply;
  }
  // Whether the server announced it when it last answered a HELLO.
  bool has(link::Feature feature) const { return welcome_ && welcome_->features.has(feature); }

  // The number of the latest sending.
  uint64_t sendings() const { return sendings_; }
  // Null unless operations can be sent.
  std::shared_ptr<Channel> channel() const { return joined_ && channel_->is_open() ? channel_ : nullptr; }
  // Whether a connection has ended or failed, and no later one works.
  bool is_down() const { return channel() == nullptr && !failure_.message.empty(); }
  uint64_t bytes_received() const { return wire_->received; }
  // Stops using the present connection. The link connects again only when an operation needs it.
  void leave();
  // Returns once there has been no link for so long, counted from now at the earliest.
  Task<void> outage_of(Duration length);
  Task<Handle> root();
  Task<Result<SessionTerms>> connected();
  Window& downstream() { return downstream_; }
  Window& upstream() { return upstream_; }
  LinkStatus status() const;
  void note(const link::WaitsArgs& news) { sent_.note(news); }
  // Why a program's call on `file` waits for the link, unless that is for plain round trips.
  std::optional<WaitReason> reason_for(const Errand& call, const Handle& file, Instant now);

  // The model notifies it when a poll has been answered.
  Condition polled;

 private:
  Status note_failure(uint32_t procedure, const Error& why);
  Task<void> release_once_arrived(Window::Slot* slot);
  Task<Error> use_connection(Member* member, Scope* running);

  Runtime& runtime_;
  Network& network_;
  Address server_;
  link::HelloArgs hello_;
  std::optional<Address> advertised_;
  std::function<bool(const Handle&, const Caller&)> refuses_;
  Duration retry_gap_ = 1s;
  Duration silence_limit_;
  std::shared_ptr<Channel> channel_;
  bool joined_ = false;
  bool has_left_ = false;
  std::optional<link::HelloReply> welcome_;
  Error failure_;
  uint64_t failures_ = 0;
  log::Trouble trouble_;
  log::Trouble refusals_;
  Condition changed_;
  Condition wanted_;
  Semaphore operations_{link::kOperationBytes};
  // Large WRITEs may wait long at the server, so they get only a part of `operations_`.
  Semaphore writes_{link::kOperationBytes * 3 / 4};
  Semaphore replays_{link::kReplayBytes};
  Window downstream_;
  Window upstream_;
  SentCalls sent_{runtime_};
  uint64_t sendings_ = 0;
  std::map<uint32_t, uint64_t> calls_;
  std::shared_ptr<WireCount> wire_ = std::make_shared<WireCount>();
  std::optional<Duration> round_trip_;
  uint64_t connections_ = 0;
};

}  // namespace tailorfs
