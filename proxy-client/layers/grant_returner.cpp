#include "proxy-client/layers/grant_returner.h"

#include <ranges>

#include "common/async/race.h"

namespace tailorfs {
namespace {

constexpr Duration kLookForIdle = 1s;
constexpr Duration kIdleGrant = 5s;
// A client that is at work is likely to come back to its other files too.
constexpr Duration kIdleGrantAtWork = 30s;
constexpr size_t kMostKeptAtWork = 1 << 18;
constexpr Duration kReturnPatience = 2s;

constexpr Duration kYieldPatience = 1500ms;
constexpr Duration kYieldStep = 5ms;
constexpr size_t kYieldedAtOnce = 256;
// A reader of a larger file asks for the ranges that it wants.
constexpr uint64_t kLargestYielded = 1 * MiB;

}  // namespace

Task<void> GrantReturner::run() {
  // The server still counts the delegations of the last run.
  if (!is_all_clean()) writes().note_grant();
  const auto is_wanted = [this] { return rounds_wanted_ > rounds_begun_; };
  while (true) {
    while (!writes().owes_return() && !is_wanted()) co_await writes().changed.wait();
    const Instant due = parts_.runtime.now() + kLookForIdle;
    while (!is_wanted() && parts_.runtime.now() < due)
      co_await parts_.runtime.wait_for(writes().changed, due - parts_.runtime.now());
    ++rounds_begun_;
    // During an outage the delegations are of use, and the server would not hear of their return.
    if (parts_.link.channel() != nullptr && parts_.journal.takes_changes()) co_await send(choose());
    ++rounds_ended_;
    writes().changed.notify_all();
  }
}

link::ReturnArgs GrantReturner::choose() {
  const Instant now = parts_.runtime.now();
  const bool is_at_work = now < writes().last_use() + kIdleGrant && writes().all().size() <= kMostKeptAtWork;
  const Instant idle_before =
      std::exchange(wants_all_, false) ? now : now - (is_at_work ? kIdleGrantAtWork : kIdleGrant);
  link::ReturnArgs args;
  bool keeps_some = !is_all_clean();
  for (const auto& [file, used] : writes().all()) {
    const bool is_asked_for = asked_for_.erase(file) > 0;
    if ((is_asked_for || used <= idle_before) && is_clean(file)) {
      args.files.push_back(file);
    } else {
      keeps_some = true;
    }
  }
  for (const Handle& file : std::exchange(asked_for_, {})) {
    if (is_clean(file)) args.files.push_back(file);
  }
  return keeps_some ? args : link::ReturnArgs{.is_for_all = true};
}

Task<void> GrantReturner::send(link::ReturnArgs args) {
  if (args.files.empty() && !args.is_for_all) co_return;
  writes().begin_return(args);
  // Brought back by a crash, flushed changes would claim a file that is another's by then.
  const bool is_settled = co_await ends_before(parts_.journal.settle(), parts_.runtime.sleep(kReturnPatience));
  if (!is_settled) {
    // Changes wait for the end of a return. The server keeps its count, and asks with FLUSH.
    writes().end_return(args, parts_.link.sendings());
    writes().note_grant();
    co_return;
  }
  const Caller caller;
  Link::Sending sending;
  Reply outcome;  // After a failure the server still asks with FLUSH.
  Subtasks calls;
  size_t sent = 0;
  do {
    const auto part = std::span(args.files).subspan(sent, std::min(args.files.size() - sent, link::kMaxDelegated));
    const link::ReturnArgs some{{part.begin(), part.end()}, args.is_for_all};
    calls.spawn(assign(&outcome, parts_.link.call(caller, some, &sending)));
    sent += part.size();
  } while (sent < args.files.size());
  co_await calls.join();
  writes().end_return(args, parts_.link.sendings());
}

Task<void> GrantReturner::await_round() {
  const uint64_t round = rounds_wanted_ = rounds_begun_ + 1;
  writes().changed.notify_all();
  while (rounds_ended_ < round) co_await writes().changed.wait();
}

Task<void> GrantReturner::return_clean() {
  if (parts_.link.channel() == nullptr) co_return;
  wants_all_ = true;
  co_await ends_before(await_round(), parts_.runtime.sleep(kReturnPatience));
}

// The files themselves, and then all that is held in or below their folders.
Task<std::vector<Handle>> GrantReturner::trees_of(std::vector<Handle> files) {
  std::unordered_set<Handle> tops;
  for (const Handle& file : files) {
    const Node* node = writes().has(file) && !yielding_.contains(file) ? parts_.metadata.find(file) : nullptr;
    if (node != nullptr) tops.insert(node->attributes.type == FileType::directory ? file : node->parent);
  }
  if (tops.empty()) co_return files;

  const std::unordered_set<Handle> named(files.begin(), files.end());
  std::vector<Handle> held;
  for (const auto& [file, used] : writes().all()) held.push_back(file);
  std::unordered_map<Handle, bool> is_inside;  // By folder.
  const auto is_top = [&](const Handle& folder) { return tops.contains(folder); };
  for (size_t i = 0; i < held.size(); ++i) {
    if (i % kYieldedAtOnce == kYieldedAtOnce - 1) co_await parts_.runtime.sleep(0s);
    const Node* node = named.contains(held[i]) ? nullptr : parts_.metadata.find(held[i]);
    if (node == nullptr) continue;
    const auto [folder, is_new] = is_inside.try_emplace(node->parent);
    if (is_new) folder->second = std::ranges::any_of(parts_.metadata.lineage(folder->first), is_top);
    if (folder->second || is_top(held[i])) files.push_back(held[i]);
  }
  co_return files;
}

Task<link::Empty> GrantReturner::serve(link::YieldArgs args) {
  Runtime& runtime = parts_.runtime;
  const Instant start = runtime.now();
  std::vector<Handle> left = co_await trees_of(std::move(args.files));
  yielding_.insert(left.begin(), left.end());
  const auto is_settled = [&](const Handle& file) {
    const DirtyFiles::Pointer dirty = parts_.dirty.find(file);
    const auto held = writes().all().find(file);
    const bool is_in_use = held != writes().all().end() && held->second > start;
    const bool stays = is_in_use || (dirty != nullptr && dirty->extents().bytes() > kLargestYielded);
    if (!stays && !is_clean(file)) return false;
    if (!stays) asked_for_.insert(file);
    yielding_.erase(file);
    return true;
  };

  // A few at a time, so that a file that a program asks for meanwhile does not queue behind them all.
  for (Instant limit = runtime.now() + kYieldPatience; runtime.now() < limit;) {
    if (std::erase_if(left, is_settled) > 0) {
      limit = runtime.now() + kYieldPatience;
      rounds_wanted_ = rounds_begun_ + 1;
      writes().changed.notify_all();
    }
    if (left.empty()) break;
    for (const Handle& file : left | std::views::take(kYieldedAtOnce)) {
      parts_.name_log.hurry(file);
      if (const DirtyFiles::Pointer dirty = parts_.dirty.find(file)) dirty->delivery().hurry();
    }
    co_await runtime.sleep(kYieldStep);
  }
  for (const Handle& file : left) yielding_.erase(file);
  for (const uint64_t round = rounds_wanted_; rounds_ended_ < round;) co_await writes().changed.wait();
  co_return link::Empty();
}

}  // namespace tailorfs
