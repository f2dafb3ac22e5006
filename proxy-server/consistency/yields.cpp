#include "proxy-server/consistency/yields.h"

namespace tailorfs {
namespace {

constexpr Duration kSilenceOfWriter = 2s;
constexpr Duration kTimeToAnswer = 30ms;
constexpr Duration kRunOfMeetings = 2s;

}  // namespace

Holder Yields::writer_of(const Handle& file) {
  const DelegationTable::Entry* entry = table_.find(file);
  return entry == nullptr ? Holder::none : entry->writer();
}

void Yields::ask(Holder holder, const Handle& file) {
  const std::shared_ptr<Channel> channel = leases_.channel_of(holder);
  if (channel == nullptr || !channel->features().has(link::YieldArgs::kNeeds)) return;
  Writer& writer = writers_[holder];
  // A writer that has vanished must cost those who wait for a guess no more than a round trip or two.
  if (writer.unanswered.empty()) {
    writer.awaited_until = runtime_.now() + std::min(2 * leases_.round_trip(holder) + kTimeToAnswer, kSilenceOfWriter);
    scope_.spawn(ping(holder, channel));
  }
  if (!writer.unanswered.insert(file).second) return;
  writer.unsent.push_back(file);
  if (writer.unsent.size() % link::kHandlesPerMessage == 1) scope_.spawn(deliver(holder));
}

Task<void> Yields::ping(Holder holder, std::shared_ptr<Channel> channel) {
  const Result<Bytes> answer = co_await channel->call(link::kPing, Payload(), Priority::foreground);
  if (answer) note_news(holder);
}

Task<void> Yields::deliver(Holder holder) {
  co_await runtime_.sleep(0s);  // The other files of the same reply go along.
  if (!writers_.contains(holder)) co_return;
  std::vector<Handle>& unsent = writers_.at(holder).unsent;
  const auto end = unsent.begin() + std::min<ssize_t>(std::ssize(unsent), link::kHandlesPerMessage);
  const link::YieldArgs args{{unsent.begin(), end}};
  unsent.erase(unsent.begin(), end);
  co_await leases_.call_back(holder, args);
  if (const auto writer = writers_.find(holder); writer != writers_.end()) {
    for (const Handle& file : args.files) writer->second.unanswered.erase(file);
  }
  note_news(holder);
}

void Yields::note_news(Holder writer) {
  if (const auto found = writers_.find(writer); found != writers_.end())
    found->second.awaited_until = runtime_.now() + kSilenceOfWriter;
  news_.notify_all();
}

void Yields::forget_those_who_left() {
  std::erase_if(writers_, [this](const auto& writer) { return leases_.has_left(writer.first); });
}

Task<void> Yields::ask_and_wait(Handle file) {
  const Holder holder = writer_of(file);
  ask(holder, file);
  const WaitingFor waiting = leases_.waiting_for(holder);
  while (writer_of(file) == holder) {
    const auto writer = writers_.find(holder);
    if (writer == writers_.end() || !writer->second.unanswered.contains(file)) co_return;
    const Duration left = writer->second.awaited_until - runtime_.now();
    if (left <= 0s) co_return;
    co_await runtime_.wait_for(news_, left);
  }
}

void Yields::note_meeting(const Handle& file) {
  const Holder holder = writer_of(file);
  Writer& writer = writers_[holder];
  if (std::exchange(writer.last_met, runtime_.now()) + kRunOfMeetings < runtime_.now()) writer.met.clear();
  if (std::ranges::count(writer.met, file) > 0) return;
  writer.met.push_back(file);
  if (writer.met.size() < kFilesOfTree) return;
  // The first is often a folder on the way, whose tree holds much else.
  writer.met.erase(writer.met.begin());
  for (const Handle& met : writer.met) ask(holder, met);
}

}  // namespace tailorfs
