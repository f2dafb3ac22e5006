#include "proxy-client/locks/lock_cache.h"

namespace tailorfs {
namespace {

using Outcome = LockVerdict::Outcome;

constexpr size_t kMostIdleRights = 1024;
constexpr Duration kLongestIdle = 10min;
constexpr Duration kLongestAttempt = 30s;

bool only_reads(const LockRequest& request) {
  return request.lock.mode == LockMode::shared || request.ask == LockAsk::test;
}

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

  LockQueue::Entry& entry() const { return *entry_; }

  bool must_report = true;  // Its end is news to the server.

 private:
  LockCache& cache_;
  const Handle& handle_;
  LockedFile& file_;
  std::list<LockQueue::Entry>::iterator entry_;
};

LockCache::LockCache(Parts parts, LockScope scope)
    : parts_(parts),
      scope_(scope),
      notes_(parts_.journal.notes()),
      link_(parts_.runtime, parts_.link, *this, notes_.tenure()) {}

void LockCache::start() {
  for (const auto& [handle, note] : notes_.files()) {
    LockedFile& file = files_[handle];
    file.noted = note.tenure;
    file.place = note.place;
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
  if (!file.judges()) {
    if (link::EntryRef seen = parts_.data.place_of(handle); !seen.empty()) file.place = std::move(seen);
    file.queue.sharing = std::max(file.queue.sharing, parts_.data.sharing_of(file.place));
  }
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
  const link::Tenure tenure = link_.tenure();
  if (std::exchange(file.noted, tenure) != tenure) notes_.set_file(handle, {tenure, file.place});
}

// For one more file. Only programs' own locks and requests can leave none.
Task<bool> LockCache::make_room() {
  const auto is_unused = [](const auto& entry) { return entry.second.is_unused(); };
  while (files_.size() >= kMostLockedFiles) {
    if (std::ranges::none_of(files_, is_unused)) co_return false;
    if (!idle_.empty()) give_back(idle_.front().second);
    co_await published_.wait();
  }
  co_return true;
}

// A grant may be old by the time that its program runs, as after a stop of this process.
bool LockCache::may_take(const LockedFile& file, const LockRequest& request) const {
  return file.is_local || link_.has_lease() || (only_reads(request) && is_offline());
}

Task<Result<LockVerdict>> LockCache::request(Handle handle, Lock lock, LockAsk ask, std::function<void()> on_blocked) {
  lock.owner.client = client();
  if (files_.size() >= kMostLockedFiles && !files_.contains(handle)) {
    if (const bool has_room = co_await make_room(); !has_room) co_return Error{ENOLCK};
  }
  if (is_full(requests_ + 1) || requests_ >= kMostLockRequests) co_return Error{ENOLCK};
  LockedFile& file = enter(handle);
  if (const auto obstacle = file.queue.obstacle_to(lock); obstacle && ask != LockAsk::wait)
    co_return LockVerdict{Outcome::refused, obstacle};
  const LockRequest wanted{new_request_id(), lock, ask};
  Pending pending(*this, handle, file, wanted);
  if (!file.judges()) link_.touch(handle);
  settle(handle, file);

  const LockVerdict& verdict = pending.entry().verdict;
  bool has_looked_at_copies = false;
  for (const uint64_t losses = file.losses; file.losses == losses;) {
    const bool is_granted = pending.entry().holds();
    if (verdict.is_final() && !is_granted) co_return verdict;
    if (is_granted && !std::exchange(has_looked_at_copies, true) && parts_.data.has_old_copies(handle)) ++file.arrivals;
    if (const uint64_t arrivals = file.arrivals; is_granted && file.refreshed < arrivals) {
      if (const Status status = co_await parts_.data.refresh(handle, file.place); status != Status::ok)
        co_return Error{to_errno(status)};
      file.refreshed = std::max(file.refreshed, arrivals);
    } else if (is_granted && may_take(file, wanted)) {
      pending.must_report = false;
      if (file.queue.held.set(lock) && !file.judges()) depart(handle, file);
      co_return verdict;
    } else {
      if (verdict.obstacle && on_blocked) std::exchange(on_blocked, nullptr)();
      co_await await_verdict(handle, &file, &pending.entry());
    }
  }
  co_return Error{EIO};
}

Task<void> LockCache::await_verdict(Handle handle, LockedFile* file, LockQueue::Entry* request) {
  const WaitingFor waiting(WaitCause::locks);
  Scope watching;
  if (request->verdict.outcome != Outcome::waiting && parts_.outages != nullptr)
    watching.spawn(judge_in_outage(handle, file));
  if (request->ask == LockAsk::wait) {
    co_await file->changed.wait();
    co_return;
  }
  // The server has the request, and is held up: by a holder that cannot flush, or by its grace.
  const Instant limit = parts_.runtime.now() + kLongestAttempt;
  co_await parts_.runtime.wait_for(file->changed, kLongestAttempt);
  if (parts_.runtime.now() >= limit && !request->verdict.is_final() && link_.has_lease() && link_.is_up_to_date())
    request->verdict = {Outcome::refused, Lock{.family = request->lock.family, .mode = LockMode::exclusive}};
}

Task<void> LockCache::judge_in_outage(Handle handle, LockedFile* file) {
  co_await parts_.outages->next_outage();
  judge(handle, *file);
  file->changed.notify_all();
}

Result<bool> LockCache::weaken(const Handle& handle, Lock lock) {
  lock.owner.client = client();
  const auto found = files_.find(handle);
  if (found == files_.end()) return lock.mode == LockMode::none;
  LockedFile& file = found->second;
  if (!file.queue.held.covers(lock)) return false;
  if (is_full(requests_ + 1) && file.queue.held.would_split(lock)) return Error{ENOLCK};
  if (!file.queue.held.set(lock)) return true;
  if (!file.judges()) depart(handle, file);
  settle(handle, file);
  return true;
}

bool LockCache::is_unreported(const Handle& handle) const {
  if (link_.is_up_to_date() || is_offline()) return false;
  const auto found = files_.find(handle);
  return found != files_.end() && !found->second.judges() && found->second.is_leaving();
}

void LockCache::judge(const Handle& handle, LockedFile& file) {
  const bool judges_all = file.is_local || (file.right != 0 && link_.has_lease());
  file.queue.forget_waits();
  for (LockQueue::Entry& request : file.queue.requests) {
    if (request.verdict.is_final()) continue;
    // The server may have granted an exclusive request, so offline none passes that.
    if (!judges_all && !(only_reads(request) && is_offline())) break;
    const LockVerdict verdict = file.queue.judge(request, waits_);
    if (std::exchange(request.verdict, verdict) == verdict) continue;
    if (!file.judges()) link_.touch(handle);
    file.changed.notify_all();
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
  judge(handle, file);
  locks_ += file.queue.held.locks().size() - std::exchange(file.counted, file.queue.held.locks().size());
  if (file.idle) idle_.erase(*std::exchange(file.idle, std::nullopt));
  if (!file.queue.requests.empty()) {
    asking_.insert(handle);
    if (std::ranges::any_of(file.queue.requests, is_blocked_range)) expose_waits();
    return;
  }
  asking_.erase(handle);
  if (!file.is_unused() || file.is_leaving()) return;
  if (file.right == 0) {
    if (file.noted != link::Tenure::none) notes_.set_file(handle, {});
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
    co_await parts_.data.publish(handle, file.place);
    file.published = departures;
  }
  if (!file.is_local) link_.touch(handle);
  published_.notify_all();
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
    if (file.is_local && !are_wanted_shared()) continue;
    if (std::exchange(file.is_local, false) || (file.noted == link::Tenure::none && file.has_holdings())) {
      // The server has been upgraded, or these were granted offline. They exclude others from now on.
      note_holdings(handle, file);
      depart(handle, file);
    } else if (file.has_holdings() && (has_lapsed || file.noted != reply.tenure)) {
      // The notes differ if the last run ended before it had dealt with a lapse.
      after_lapse(handle, file, taken.contains(handle));
    }
  }
}

void LockCache::after_lapse(const Handle& handle, LockedFile& file, bool is_taken) {
  GuardedData& data = parts_.data;
  if (!file.queue.held.empty() || data.has_unchecked(handle, file.place) ||
      (is_taken && data.has_unsent(handle, file.place))) {
    log::error("the locks on {} are lost, since this client was away for longer than its lease", data.path_of(handle));
    data.give_up(handle, file.place);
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
    if (found == files_.end() || (found->second.idle && found->second.right != 0)) continue;
    found->second.changed.notify_all();
    settle(handle, found->second);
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
  if (request == file.queue.requests.end() || request->verdict.is_final()) return;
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
    co_await runtime.sleep(kLongestIdle / 4);
    while (!idle_.empty() && idle_.front().first + kLongestIdle <= runtime.now()) give_back(idle_.front().second);
  }
}

Task<void> LockCache::give_up_all() {
  while (!idle_.empty()) give_back(idle_.front().second);
  const auto is_leaving = [](const auto& entry) { return entry.second.is_leaving(); };
  while (std::ranges::any_of(files_, is_leaving)) co_await published_.wait();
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
