#include "proxy-client/locks/lock_cache.h"

namespace tailorfs {
namespace {

using Outcome = LockVerdict::Outcome;

constexpr size_t kMostIdleRights = 1024;
constexpr Duration kLongestIdle = 10min;
constexpr Duration kLookForOutage = 250ms;

bool is_blocked_range(const LockQueue::Entry& request) {
  return request.verdict.outcome == Outcome::waiting && request.lock.family == LockFamily::fcntl;
}

}  // namespace

// Keeps a request in its file's queue.
class LockCache::Pending {
 public:
  Pending(LockCache& cache, const Handle& handle, LockedFile& file, const LockRequest& request)
      : cache_(cache),
        handle_(handle),
        file_(file),
        entry_(file.queue.requests.insert(file.queue.requests.end(), {request})) {
    ++cache_.requests_;
  }
  Pending(const Pending&) = delete;
  ~Pending() {
    --cache_.requests_;
    file_.queue.requests.erase(entry_);
    if (must_report && !file_.judges()) cache_.link_.touch(handle_);
    cache_.settle(handle_, file_);
  }

  LockVerdict& verdict() const { return entry_->verdict; }

  bool must_report = true;  // Its end is news to the server.

 private:
  LockCache& cache_;
  const Handle& handle_;
  LockedFile& file_;
  std::list<LockQueue::Entry>::iterator entry_;
};

LockCache::LockCache(Parts parts, LockScope scope)
    : parts_(std::move(parts)),
      scope_(scope),
      notes_(parts_.journal.notes()),
      link_(parts_.runtime, parts_.link, *this, notes_.tenure()) {}

void LockCache::start() {
  for (const auto& [handle, tenure] : notes_.files()) {
    LockedFile& file = files_[handle];
    file.noted = tenure;
    depart(handle, file);
  }
  expiring_.spawn(expire_forever());
}

void LockCache::detach(FrontData& front) {
  publishing_.cancel();
  parts_.data.detach(front);
  for (const auto& [handle, file] : files_) {
    if (file.is_leaving()) publishing_.spawn(publish(handle));
  }
}

std::vector<Handle> LockCache::handles() const {
  std::vector<Handle> all;
  for (const auto& [handle, file] : files_) all.push_back(handle);
  return all;
}

// The server may still have requests of the last run.
uint64_t LockCache::new_request_id() {
  if (last_request_ == 0) last_request_ = parts_.runtime.random() / 2;
  return ++last_request_;
}

LockedFile& LockCache::enter(const Handle& handle) {
  const auto [place, is_new] = files_.try_emplace(handle);
  LockedFile& file = place->second;
  if (!file.judges()) file.queue.sharing = std::max(file.queue.sharing, parts_.data.sharing_of(handle));
  if (!is_new) return file;
  file.is_local = scope_ == LockScope::local || has_old_server_;
  if (!file.is_local && link_.is_attached() && link_.has_lease() && parts_.data.is_unborn(handle)) {
    file.right = new_request_id();
    note_holdings(handle, file);
    link_.touch(handle);
  }
  return file;
}

void LockCache::note_holdings(const Handle& handle, LockedFile& file) {
  if (std::exchange(file.noted, link_.tenure()) != link_.tenure()) notes_.set_file(handle, link_.tenure());
}

Task<Result<LockVerdict>> LockCache::request(Handle handle, Lock lock, LockAsk ask, std::function<void()> on_blocked) {
  lock.owner.client = client();
  // A grant can cut a lock in two.
  if (locks_ + requests_ + 2 > kMostLocks || requests_ >= kMostLockRequests ||
      (files_.size() >= kMostLockedFiles && !files_.contains(handle))) {
    co_return Error{ENOLCK};
  }
  LockedFile& file = enter(handle);
  if (const auto obstacle = file.queue.obstacle_to(lock); obstacle && ask != LockAsk::wait)
    co_return LockVerdict{Outcome::refused, obstacle};
  const LockRequest wanted{new_request_id(), lock, ask};
  Pending pending(*this, handle, file, wanted);
  const uint64_t losses = file.losses;
  if (!file.judges()) link_.touch(handle);
  settle(handle, file);

  const LockVerdict& verdict = pending.verdict();
  while (file.losses == losses) {
    if (verdict.outcome == Outcome::granted && file.refreshed < file.arrivals) {
      const uint64_t arrivals = file.arrivals;
      if (const Status status = co_await parts_.data.refresh(handle); status != Status::ok)
        co_return Error{to_errno(status)};
      file.refreshed = std::max(file.refreshed, arrivals);
    } else if (verdict.is_final()) {
      if (verdict.outcome != Outcome::granted || ask == LockAsk::test) co_return verdict;
      pending.must_report = false;
      if (file.queue.held.set(lock) && !file.judges()) depart(handle, file);
      co_return verdict;
    } else {
      if (verdict.obstacle && on_blocked) std::exchange(on_blocked, nullptr)();
      const WaitingFor waiting(WaitCause::locks);
      co_await file.changed.wait();
    }
  }
  co_return Error{EIO};
}

Result<bool> LockCache::weaken(const Handle& handle, Lock lock) {
  lock.owner.client = client();
  const auto found = files_.find(handle);
  if (found == files_.end()) return lock.mode == LockMode::none;
  LockedFile& file = found->second;
  if (!file.queue.held.covers(lock)) return false;
  if (locks_ + requests_ + 2 > kMostLocks && file.queue.held.would_split(lock)) return Error{ENOLCK};
  if (!file.queue.held.set(lock)) return true;
  if (!file.judges()) depart(handle, file);
  settle(handle, file);
  return true;
}

bool LockCache::is_unreported(const Handle& handle) const {
  if (link_.is_up_to_date() || (parts_.is_offline && parts_.is_offline())) return false;
  const auto found = files_.find(handle);
  return found != files_.end() && !found->second.judges() && found->second.is_leaving();
}

void LockCache::judge(LockedFile& file) {
  const bool judges_all = file.is_local || (file.right != 0 && link_.has_lease());
  const bool is_offline = !judges_all && parts_.is_offline && parts_.is_offline();
  file.queue.forget_waits();
  for (LockQueue::Entry& request : file.queue.requests) {
    const bool only_reads = request.lock.mode == LockMode::shared || request.ask == LockAsk::test;
    if (request.verdict.is_final() || !(judges_all || (is_offline && only_reads))) continue;
    const LockVerdict verdict = file.queue.judge(request, waits_);
    if (std::exchange(request.verdict, verdict) != verdict) file.changed.notify_all();
  }
}

// A deadlock may run through waits here and at the server, which must then see them all.
void LockCache::expose_waits() {
  std::vector<Handle> hidden;
  bool waits_at_server = false;
  for (const Handle& handle : asking_) {
    const LockedFile& file = files_.at(handle);
    if (std::ranges::none_of(file.queue.requests, is_blocked_range)) continue;
    waits_at_server = waits_at_server || !file.judges();
    if (file.right != 0) hidden.push_back(handle);
  }
  if (!waits_at_server) return;
  for (const Handle& handle : hidden) {
    files_.at(handle).right = 0;
    files_.at(handle).queue.forget_waits();
    depart(handle, files_.at(handle));
  }
}

void LockCache::settle(const Handle& handle, LockedFile& file) {
  judge(file);
  locks_ += file.queue.held.locks().size() - std::exchange(file.counted, file.queue.held.locks().size());
  if (file.idle) idle_.erase(*std::exchange(file.idle, std::nullopt));
  if (!file.queue.requests.empty()) {
    if (asking_.insert(handle).second && parts_.is_offline) changed_.notify_all();
    if (std::ranges::any_of(file.queue.requests, is_blocked_range)) expose_waits();
    return;
  }
  asking_.erase(handle);
  if (!file.is_unused() || file.is_leaving()) return;
  if (file.right == 0) {
    if (file.noted != link::Tenure::none) notes_.set_file(handle, link::Tenure::none);
    files_.erase(Handle(handle));
    return;
  }
  file.idle = idle_.emplace(idle_.end(), parts_.runtime.now(), handle);
  if (idle_.size() > kMostIdleRights) give_back(idle_.front().second);
}

void LockCache::depart(const Handle& handle, LockedFile& file) {
  if (file.departures++ == file.published) publishing_.spawn(publish(handle));
  link_.touch(handle);
}

void LockCache::give_back(Handle handle) {
  LockedFile& file = files_.at(handle);
  file.right = 0;
  depart(handle, file);
  settle(handle, file);
}

Task<void> LockCache::publish(Handle handle) {
  // The caller still works on the file. And where nothing is to be sent, one report then says both.
  co_await parts_.runtime.sleep(0s);
  LockedFile& file = files_.at(handle);
  while (file.is_leaving()) {
    const uint64_t departures = file.departures;
    co_await parts_.data.publish(handle);
    file.published = departures;
  }
  if (!file.is_local) link_.touch(handle);
  changed_.notify_all();
  settle(handle, file);
}

link::LockReport LockCache::report_of(const Handle& handle) {
  const auto found = files_.find(handle);
  if (found == files_.end() || found->second.is_local) return {handle};
  link::LockReport report = found->second.report();
  report.file = handle;
  report.path = parts_.data.path_of(handle);
  if (constexpr std::string_view kCut = "..."; report.path.size() > link::kMaxLockPath)
    report.path.replace(0, report.path.size() - link::kMaxLockPath + kCut.size(), kCut);
  return report;
}

std::vector<link::LockReport> LockCache::report_all() {
  std::vector<link::LockReport> reports;
  for (const auto& [handle, file] : files_) reports.push_back(report_of(handle));
  return reports;
}

Task<void> LockCache::join(std::shared_ptr<Channel> channel, Duration lease) {
  has_old_server_ = !channel->features().has(link::Feature::locks);
  if (has_old_server_) {
    for (const Handle& handle : handles()) {
      LockedFile& file = files_.at(handle);
      file.is_local = true;
      file.right = 0;
      settle(handle, file);
    }
  }
  return link_.join(std::move(channel), lease);
}

void LockCache::on_attached(const link::LockReply& reply, bool has_lapsed) {
  if (has_lapsed) notes_.set_tenure(reply.tenure);
  const std::set taken(reply.taken.begin(), reply.taken.end());
  for (auto& [handle, file] : files_) {
    // The last run may have ended before it had dealt with a lapse.
    const bool is_outdated = has_lapsed || (file.noted != link::Tenure::none && file.noted != reply.tenure);
    if (file.is_local && are_wanted_shared()) {
      file.is_local = false;  // The server has been upgraded.
      depart(handle, file);
    } else if (!file.is_local && is_outdated && file.has_holdings()) {
      after_lapse(handle, file, taken.contains(handle));
    }
  }
}

void LockCache::after_lapse(const Handle& handle, LockedFile& file, bool is_taken) {
  GuardedData& data = parts_.data;
  if (!file.queue.held.empty() || data.has_unchecked(handle) || (is_taken && data.has_unsent(handle))) {
    log::error("the locks on {} are lost, since this client was away for longer than its lease", data.path_of(handle));
    data.give_up(handle);
    file.queue.held.clear();
    ++file.losses;
    file.changed.notify_all();
  }
  for (LockQueue::Entry& request : file.queue.requests) {
    if (request.holds()) request.verdict = {};
  }
  file.right = 0;
  depart(handle, file);
}

void LockCache::on_renewed() {
  for (const Handle& handle : handles()) {
    const auto found = files_.find(handle);
    if (found != files_.end() && !(found->second.idle && found->second.right != 0)) settle(handle, found->second);
  }
}

void LockCache::on_news(const link::LockNews& news) {
  using Right = link::LockNews::Right;
  const auto found = files_.find(news.file);
  if (found == files_.end()) return;
  LockedFile& file = found->second;
  if (news.right == Right::recalled) {
    if (file.right == news.request) give_back(news.file);
    return;
  }
  const auto request = std::ranges::find(file.queue.requests, news.request, &LockRequest::id);
  if (request == file.queue.requests.end()) return;
  // It has been granted offline meanwhile.
  if (request->verdict.is_final()) return link_.touch(news.file);
  request->verdict = news.verdict;
  if (news.right == Right::given) file.right = news.request;
  if (news.verdict.outcome == Outcome::granted) {
    ++file.arrivals;
    note_holdings(news.file, file);
  }
  file.changed.notify_all();
  settle(news.file, file);
}

Task<void> LockCache::expire_forever() {
  Runtime& runtime = parts_.runtime;
  while (true) {
    const bool may_go_offline = parts_.is_offline && !asking_.empty();
    co_await runtime.wait_for(changed_, may_go_offline ? kLookForOutage : kLongestIdle / 4);
    while (!idle_.empty() && idle_.front().first + kLongestIdle <= runtime.now()) give_back(idle_.front().second);
    if (!may_go_offline) continue;
    for (const Handle& handle : asking_) judge(files_.at(handle));
  }
}

Task<void> LockCache::give_up_all() {
  while (!idle_.empty()) give_back(idle_.front().second);
  const auto is_leaving = [](const auto& entry) { return entry.second.is_leaving(); };
  while (std::ranges::any_of(files_, is_leaving)) co_await changed_.wait();
  if (link_.is_attached()) co_await link_.up_to_date();
}

void LockCache::note_goodbye() {
  if (files_.empty()) notes_.set_tenure(link::Tenure::none);
}

void LockCache::report(ClientStatus& status) const {
  LockStatus& locks = status.locks.emplace();
  for (const auto& [handle, file] : files_) {
    const std::string path = parts_.data.path_of(handle);
    locks.add(path, file.queue);
    if (file.right != 0) locks.add_right(path, client());
  }
  if (has_old_server_) status.local_locks = LocalLocks::old_server;
  if (scope_ == LockScope::local) status.local_locks = LocalLocks::setting;
}

}  // namespace tailorfs
