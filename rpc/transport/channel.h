#pragma once

#include <array>
#include <deque>
#include <map>
#include <memory>

#include "common/async/scope.h"
#include "common/async/semaphore.h"
#include "common/net/network.h"
#include "rpc/transport/features.h"
#include "rpc/transport/message.h"

namespace tailorfs {

// Answers the calls that arrive on a channel, many at a time.
class Service {
 public:
  // The channel starts it once there is room for the answer, or never if the channel ends first.
  struct Work {
    Task<Answer> answer;
    size_t answer_size = 0;  // The most that it may be, where that is much.
  };

  virtual ~Service() = default;
  virtual Work take(Call call) = 0;

  static Work answer_at_once(Answer answer);
  static Work refuse(Refusal why, uint32_t supported = 0) { return answer_at_once(Answer::refuse(why, supported)); }
};

struct ChannelLimits {
  // Calls that are being served, or whose answers are still unsent. At either limit the channel stops reading.
  size_t calls = 256;
  size_t bytes = 24 * MiB;
};

// ONC RPC over one stream. Both ends may call, and calls are pipelined. Whoever waits in `run` or `call` must keep
// the channel alive, so it is usually shared.
class Channel {
 public:
  Channel(Runtime& runtime, std::unique_ptr<Stream> stream, ChannelLimits limits = {});

  // Moves messages until the stream ends or breaks the protocol, waits for the calls that `service` has begun, and
  // says what ended it. Without a service, incoming calls are refused.
  Task<Error> run(Service* service);

  // Gives the results. Fails with ECONNRESET if the channel ends first, when the call may or may not have been
  // served, and with the error of `refusal_error` if the other end refuses it.
  Task<Result<Bytes>> call(CallHeader header, Payload arguments, Priority priority = Priority::foreground);

  // The same, but sends the call again after `pause`, and after twice as long each time, until any copy is answered.
  // A copy may be served after that answer, so the call must change nothing.
  Task<Result<Bytes>> insist(CallHeader header, Payload arguments, Priority priority, Duration pause);

  // Closes the channel if a call has waited for `limit` with no sign of life, not even an answer to `ping`. Run it
  // beside `run`.
  Task<void> watch(CallHeader ping, Duration limit);

  void close(Error why);
  bool is_open() const { return !ended_; }
  // Waits for the close, which may come well before the end of `run`.
  Task<Error> closed();

  const Stream& stream() const { return *stream_; }
  // The one that the next call will get.
  uint32_t next_xid() const { return next_xid_; }
  uint64_t bytes_received() const { return bytes_received_; }
  // On the link: what the other end has announced.
  link::Features features() const { return features_; }
  void set_features(link::Features features) { features_ = features; }

 private:
  class PendingCall;
  struct Outgoing {
    Payload record;
    Semaphore::Permit permit;
  };

  Task<Error> read_forever(Service* service, Scope* serving);
  Task<void> write_forever();
  Task<void> serve(uint32_t xid, Task<Answer> work, Semaphore::Permit permit);
  Task<void> send_ping(CallHeader ping);
  void send(Payload message, Priority priority, Semaphore::Permit permit);

  Runtime& runtime_;
  std::unique_ptr<Stream> stream_;
  ChannelLimits limits_;
  Semaphore capacity_;
  std::array<std::deque<Outgoing>, 2> outgoing_;  // By priority.
  Condition has_outgoing_;
  std::map<uint32_t, PendingCall*> pending_;
  Condition has_pending_;
  uint32_t next_xid_;
  std::optional<Error> ended_;
  Condition has_ended_;
  uint64_t bytes_received_ = 0;
  link::Features features_;
};

}  // namespace tailorfs
