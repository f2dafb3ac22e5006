#include "proxy-server/consistency/recalls.h"

#include "common/base/fault_point.h"
#include "common/base/planted_bug.h"

namespace tailorfs {

Recalls::Recalls(Leases& leases) : leases_(leases) { scope_.spawn(dispatch_forever()); }

void Recalls::send(Holder holder, const Handle& file, bool removed) {
  if (planted_bug == Bug::skipped_recall) return;
  if (!leases_.holds_lease(holder)) return leases_.revoke(holder, file);
  std::vector<link::RecallArgs>& calls = unsent_[holder];
  if (calls.empty() || calls.back().changed.size() + calls.back().removed.size() == link::kHandlesPerMessage) {
    calls.emplace_back();
  }
  (removed ? calls.back().removed : calls.back().changed).push_back(file);
  outstanding_.emplace(file, holder);
  ++count_;
  has_unsent_.notify_all();
}

bool Recalls::outstanding(const Handle& file, Holder except) const {
  const auto [first, last] = outstanding_.equal_range(file);
  return std::any_of(first, last, [&](const auto& recall) { return recall.second != except; });
}

Task<void> Recalls::wait(Handle file, Holder except) {
  while (outstanding(file, except)) {
    auto recall = outstanding_.equal_range(file).first;
    while (recall->second == except) ++recall;
    const WaitingFor waiting = leases_.waiting_for(recall->second);
    co_await answered_.wait();
  }
}

Task<void> Recalls::dispatch_forever() {
  while (true) {
    co_await has_unsent_.wait();
    for (auto& [holder, calls] : std::exchange(unsent_, {})) {
      for (link::RecallArgs& recall : calls) scope_.spawn(deliver(holder, std::move(recall)));
    }
  }
}

Task<void> Recalls::deliver(Holder holder, link::RecallArgs recall) {
  fault_point("before-recall");
  const auto answer = co_await leases_.call_back(holder, recall);
  fault_point("after-recall");
  for (const std::vector<Handle>* files : {&recall.changed, &recall.removed}) {
    for (const Handle& file : *files) {
      if (!answer) leases_.revoke(holder, file);
      const auto [first, last] = outstanding_.equal_range(file);
      outstanding_.erase(std::find_if(first, last, [&](const auto& each) { return each.second == holder; }));
    }
  }
  answered_.notify_all();
}

}  // namespace tailorfs
