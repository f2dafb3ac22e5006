#include "proxy-server/locks/lock_manager.h"

#include "common/base/planted_bug.h"

namespace tailorfs {
namespace {

using Outcome = LockVerdict::Outcome;

// A client's reports of different files may come in any order, so it can seem to have more than its own limits.
constexpr size_t kSlack = 2;

}  // namespace

bool LockManager::File::is_held_by_other_than(ClientId client) const {
  const auto is_other = [client](const Lock& lock) { return lock.owner.client != client; };
  const auto holds = [&](const LockQueue::Entry& request) { return request.holds() && is_other(request.lock); };
  return (judge != ClientId::none && judge != client) || leaving.size() > leaving.count(client) ||
         std::ranges::any_of(queue.held.locks(), is_other) || std::ranges::any_of(queue.requests, holds);
}

bool LockManager::File::is_used_by_other_than(ClientId client) const {
  return is_held_by_other_than(client) || std::ranges::any_of(queue.requests, [client](const auto& request) {
           return request.lock.owner.client != client && !request.verdict.is_final();
         });
}

bool LockManager::take(ClientId client, std::span<const link::LockReport> reports) {
  // A wait that one report ends must not pass for part of a deadlock with one that another begins.
  for (const link::LockReport& report : reports) update(client, report);
  for (const link::LockReport& report : reports) review(report.file);
  const auto share = shares_.find(client);
  return share == shares_.end() || (share->second.locks <= kSlack * kMostLocks &&
                                    share->second.locks_by_file.size() <= kSlack * kMostLockedFiles);
}

bool LockManager::take_complete(ClientId client, std::span<const link::LockReport> reports) {
  std::set<Handle> files = files_of(client);
  for (const Handle& file : files) {
    if (files_.at(file).judge == client) files_.at(file).is_recalled = false;
  }
  std::vector<link::LockReport> all(reports.begin(), reports.end());
  for (const link::LockReport& report : reports) {
    if (files.erase(report.file) == 0) continue;
    for (const LockQueue::Entry& request : files_.at(report.file).queue.requests) {
      const bool is_wanted = std::ranges::count(report.wanted, request.id, &LockRequest::id) > 0;
      if (request.lock.owner.client == client && is_wanted && request.verdict.outcome != Outcome::undecided)
        tell(report.file, request);
    }
  }
  for (const Handle& file : files) all.push_back({file});
  return take(client, all);
}

void LockManager::drop(ClientId client) {
  away_.erase(client);
  take_complete(client, {});
}

void LockManager::update(ClientId client, const link::LockReport& report) {
  File& file = files_[report.file];
  if (!report.path.empty()) file.path = report.path;
  file.queue.sharing = std::max(file.queue.sharing, report.sharing);
  file.queue.held.replace(client, report.held);
  file.queue.forget_waits();
  file.leaving.erase(client);
  if (report.is_leaving) file.leaving.insert(client);

  std::set<uint64_t> unknown;
  for (const LockRequest& request : report.wanted) unknown.insert(request.id);
  const bool returns_right = file.judge == client && report.right != file.right && !unknown.contains(file.right);
  if (returns_right) file.judge = ClientId::none;
  if (report.right != 0 && file.judge == ClientId::none)
    std::tie(file.judge, file.right, file.is_recalled) = std::tuple(client, report.right, false);

  std::list<LockQueue::Entry>& requests = file.queue.requests;
  std::erase_if(requests, [&](const LockQueue::Entry& request) {
    return request.lock.owner.client == client && unknown.erase(request.id) == 0;
  });
  // Those that waited under the right came before whoever caused its recall.
  const auto is_foreign = [client](const LockQueue::Entry& request) { return request.lock.owner.client != client; };
  const auto place = returns_right ? std::ranges::find_if(requests, is_foreign) : requests.end();
  for (const LockRequest& request : report.wanted) {
    if (unknown.erase(request.id) > 0) requests.insert(place, {request})->lock.owner.client = client;
  }
  count(client, report);
}

void LockManager::count(ClientId client, const link::LockReport& report) {
  Share& share = shares_[client];
  const size_t locks = report.held.size() + report.wanted.size();
  share.locks += locks - std::exchange(share.locks_by_file[report.file], locks);
  if (!report.has_holdings() && report.wanted.empty()) share.locks_by_file.erase(report.file);
  if (share.locks_by_file.empty()) shares_.erase(client);
}

std::set<Handle> LockManager::files_of(ClientId client) const {
  std::set<Handle> files;
  if (const auto share = shares_.find(client); share != shares_.end()) {
    for (const auto& [file, locks] : share->second.locks_by_file) files.insert(file);
  }
  return files;
}

void LockManager::review(const Handle& handle) {
  const auto found = files_.find(handle);
  if (found == files_.end()) return;
  File& file = found->second;
  if (file.judge == ClientId::none && file.leaving.empty() && file.queue.held.empty() && file.queue.requests.empty()) {
    files_.erase(found);
    return;
  }
  if (in_grace_ && planted_bug != Bug::lock_in_grace) return;
  file.queue.forget_waits();
  for (LockQueue::Entry& request : file.queue.requests) {
    const ClientId asker = request.lock.owner.client;
    if (request.verdict.is_final() || asker == file.judge) continue;
    if (file.judge != ClientId::none) {
      hold_up(handle, request, file.judge);
      continue;
    }
    const LockVerdict verdict = file.queue.judge(request, waits_);
    if (verdict.outcome == Outcome::granted && !file.leaving.empty() && planted_bug != Bug::lock_before_data) {
      hold_up(handle, request, *file.leaving.begin());
    } else if (std::exchange(request.verdict, verdict) != verdict) {
      if (verdict.outcome == Outcome::granted && !file.is_used_by_other_than(asker))
        std::tie(file.judge, file.right, file.is_recalled) = std::tuple(asker, request.id, false);
      tell(handle, request);
    }
  }
  if (file.judge == ClientId::none) return;
  file.queue.forget_waits();
  if (file.is_used_by_other_than(file.judge) && !std::exchange(file.is_recalled, true))
    clients_.tell(file.judge, {.file = handle, .request = file.right, .right = link::LockNews::Right::recalled});
}

void LockManager::hold_up(const Handle& handle, LockQueue::Entry& request, ClientId by) {
  if (request.ask == LockAsk::wait) return;
  if (!away_.contains(by)) return clients_.check_on(by);
  request.verdict = {Outcome::refused, Lock{{by}, request.lock.family, LockMode::exclusive}};
  tell(handle, request);
}

void LockManager::tell(const Handle& handle, const LockQueue::Entry& request) {
  using Right = link::LockNews::Right;
  const File& file = files_.at(handle);
  const ClientId asker = request.lock.owner.client;
  const bool brings_right = file.judge == asker && file.right == request.id;
  clients_.tell(asker, {handle, request.id, request.verdict, brings_right ? Right::given : Right::unchanged});
}

void LockManager::set_grace(bool in_grace) {
  in_grace_ = in_grace;
  for (auto next = files_.begin(); next != files_.end();) review(Handle((next++)->first));
}

void LockManager::set_away(ClientId client, bool is_away) {
  away_.erase(client);
  if (is_away) away_.insert(client);
  for (const Handle& file : files_of(client)) review(file);
}

bool LockManager::has_other_holder(const Handle& file, ClientId client) const {
  const auto found = files_.find(file);
  return found != files_.end() && found->second.is_held_by_other_than(client);
}

LockStatus LockManager::status() const {
  LockStatus status;
  for (const auto& [handle, file] : files_) {
    if (file.judge == ClientId::none) {
      status.add(file.path, file.queue);
      continue;
    }
    status.add_right(file.path, file.judge);
    LockQueue others;
    for (const LockQueue::Entry& request : file.queue.requests) {
      if (request.lock.owner.client != file.judge) others.requests.push_back(request);
    }
    status.add(file.path, others);
  }
  return status;
}

}  // namespace tailorfs
