#include "rpc/transport/channel.h"

#include <fmt/format.h>

#include <cerrno>

#include "common/async/contained.h"
#include "rpc/transport/record.h"

namespace tailorfs {
namespace {

// Small, because an urgent record waits for the write before it.
constexpr size_t kBytesPerWrite = 128 * KiB;

Task<Answer> given_answer(Answer answer) { co_return answer; }

Service::Work work_for(Service* service, Call* call, const RefusedCall* refused) {
  if (refused != nullptr) return Service::refuse(refused->refusal);
  if (service == nullptr) return Service::refuse(Refusal::no_such_program);
  try {
    return service->take(std::move(*call));
  } catch (const std::exception& failure) {
    log_failed_call(failure);
    return Service::refuse(Refusal::system_error);
  }
}

}  // namespace

Service::Work Service::answer_at_once(Answer answer) { return {given_answer(std::move(answer))}; }

class Channel::PendingCall {
 public:
  PendingCall(Channel& channel, uint32_t xid) : channel_(channel), xid_(xid) {
    channel.pending_.emplace(xid, this);
    channel.has_pending_.notify_all();
  }
  PendingCall(const PendingCall&) = delete;
  ~PendingCall() { channel_.pending_.erase(xid_); }

  Task<Result<Bytes>> results() {
    while (!answer) {
      if (channel_.ended_) co_return Error{ECONNRESET, channel_.ended_->message};
      co_await settled.wait();
    }
    if (answer->refusal != Refusal::none) co_return refusal_error(answer->refusal);
    co_return std::move(answer->results);
  }

  std::optional<ReceivedAnswer> answer;
  Condition settled;

 private:
  Channel& channel_;
  uint32_t xid_;
};

Channel::Channel(Runtime& runtime, std::unique_ptr<Stream> stream, ChannelLimits limits)
    : runtime_(runtime),
      stream_(std::move(stream)),
      limits_(limits),
      capacity_(limits.bytes),
      next_xid_(static_cast<uint32_t>(runtime.random())) {}

Task<Error> Channel::run(Service* service) {
  Scope serving;
  serving.spawn(write_forever());
  Error why = co_await read_forever(service, &serving);
  close(std::move(why));
  co_await serving.join();
  co_return co_await closed();
}

Task<Error> Channel::read_forever(Service* service, Scope* serving) {
  RecordReader reader(*stream_, &bytes_received_);
  while (is_open()) {
    Result<Bytes> record = co_await reader.next();
    if (!record) co_return record.error();
    const size_t size = record->size();
    auto message = decode_message(std::move(*record));
    if (std::holds_alternative<NotRpc>(message)) co_return Error{EPROTO, "the other end does not speak RPC"};

    if (auto* answer = std::get_if<ReceivedAnswer>(&message)) {
      if (const auto found = pending_.find(answer->xid); found != pending_.end()) {
        found->second->answer = std::move(*answer);
        found->second->settled.notify_all();
      }
      continue;
    }

    auto* call = std::get_if<Call>(&message);
    const auto* refused = std::get_if<RefusedCall>(&message);
    const uint32_t xid = call != nullptr ? call->xid : refused->xid;
    Service::Work work = work_for(service, call, refused);
    const size_t room = std::max(size + work.answer_size, limits_.bytes / limits_.calls);
    Semaphore::Permit permit = co_await capacity_.acquire(room);
    if (is_open()) serving->spawn(serve(xid, std::move(work.answer), std::move(permit)));
  }
  co_return Error{};
}

Task<void> Channel::serve(uint32_t xid, Task<Answer> work, Semaphore::Permit permit) {
  Task<Answer> answering = contained(std::move(work), Answer::refuse(Refusal::system_error));
  Answer answer = co_await answering;
  const Priority priority = answer.priority;
  send(encode_answer(xid, std::move(answer)), priority, std::move(permit));
}

void Channel::send(Payload message, Priority priority, Semaphore::Permit permit) {
  if (!is_open()) return;
  message.insert(message.begin(), record_mark(payload_size(message)));
  outgoing_.at(static_cast<size_t>(priority)).push_back({std::move(message), std::move(permit)});
  has_outgoing_.notify_all();
}

Task<void> Channel::write_forever() {
  while (is_open()) {
    Payload pieces;
    std::vector<Semaphore::Permit> permits;
    size_t size = 0;
    for (auto& queue : outgoing_) {
      for (; !queue.empty() && size < kBytesPerWrite; queue.pop_front()) {
        size += payload_size(queue.front().record);
        std::ranges::move(queue.front().record, std::back_inserter(pieces));
        permits.push_back(std::move(queue.front().permit));
      }
    }
    if (pieces.empty()) {
      co_await has_outgoing_.wait();
      continue;
    }
    if (const Result<void> written = co_await stream_->write(pieces); !written) close(written.error());
  }
}

Task<Result<Bytes>> Channel::call(CallHeader header, Payload arguments, Priority priority) {
  const uint32_t xid = next_xid_++;
  PendingCall pending(*this, xid);
  send(encode_call(xid, header, std::move(arguments)), priority, {});
  co_return co_await pending.results();
}

Task<Result<Bytes>> Channel::insist(CallHeader header, Payload arguments, Priority priority, Duration pause) {
  const uint32_t xid = next_xid_++;
  PendingCall pending(*this, xid);
  for (; !pending.answer && is_open(); pause *= 2) {
    send(encode_call(xid, header, arguments), priority, {});
    co_await runtime_.wait_for(pending.settled, pause);
  }
  co_return co_await pending.results();
}

Task<void> Channel::watch(CallHeader ping, Duration limit) {
  constexpr int kChecks = 4;  // The ping goes at the first silent one.
  Scope pings;
  for (int silent_checks = 0; is_open();) {
    if (pending_.empty()) {
      silent_checks = 0;
      co_await has_pending_.wait();
      continue;
    }
    const uint64_t received = bytes_received_;
    co_await runtime_.wait_for(has_ended_, limit / kChecks);
    silent_checks = received == bytes_received_ ? silent_checks + 1 : 0;
    if (silent_checks == kChecks) close({ETIMEDOUT, fmt::format("no answer for {:g} s", to_seconds(limit))});
    if (silent_checks > 0 && pings.empty()) pings.spawn(send_ping(ping));
  }
}

Task<void> Channel::send_ping(CallHeader ping) { std::ignore = co_await call(ping, Payload()); }

void Channel::close(Error why) {
  if (ended_) return;
  ended_ = std::move(why);
  stream_->close();
  for (auto& queue : outgoing_) queue.clear();
  for (const auto& [xid, pending] : pending_) pending->settled.notify_all();
  has_outgoing_.notify_all();
  has_pending_.notify_all();
  has_ended_.notify_all();
}

Task<Error> Channel::closed() {
  while (!ended_) co_await has_ended_.wait();
  co_return *ended_;
}

}  // namespace tailorfs
