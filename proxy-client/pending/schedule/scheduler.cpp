#include "proxy-client/pending/schedule/scheduler.h"

namespace tailorfs {
namespace {

constexpr size_t kTriesAtOnce = 256;
constexpr int kAwaited = 0, kUrgent = 1, kUnasked = 2;

}  // namespace

struct Scheduler::Lane::Job final : Delivery::Listener {
  Job(Lane& its_lane, Delivery& its_work, std::function<Task<void>()> its_attempt)
      : lane(its_lane), work(its_work), attempt(std::move(its_attempt)), number(++lane.jobs_added_) {
    work.set_listener(this);
  }
  Job(const Job&) = delete;
  ~Job() override { work.set_listener(nullptr); }
  void on_change() override { lane.place(*this); }

  Lane& lane;
  Delivery& work;
  std::function<Task<void>()> attempt;
  uint64_t number;
  bool is_running = false;
  Key queued;  // Its last key in `ready_` or `pausing_`,
  Key aged;    // and in `ages_`.
};

void Scheduler::wake() {
  is_awake_ = true;
  woken_.notify_all();
}

void Scheduler::report_trouble(const std::string& message) {
  if (trouble().empty()) trouble_.report(message);
}

Task<void> Scheduler::run() {
  while (true) {
    is_awake_ = false;
    Instant next = runtime_.now() + 1h;
    for (Lane* lane : lanes_) next = std::min(next, lane->start_due());
    if (std::ranges::all_of(lanes_, [](const Lane* lane) { return lane->ages_.size() == lane->jobs_.size(); }))
      trouble_.clear("delayed changes are sent again");
    has_looked_.notify_all();
    if (!is_awake_) co_await runtime_.wait_for(woken_, next - runtime_.now());
  }
}

Scheduler::Lane::Lane(Scheduler& scheduler, std::function<double()> load)
    : scheduler_(scheduler), load_(std::move(load)) {
  scheduler.lanes_.push_back(this);
}

Scheduler::Lane::~Lane() {
  attempts_.cancel();
  std::erase(scheduler_.lanes_, this);
}

void Scheduler::Lane::add(Delivery& work, std::function<Task<void>()> attempt) {
  std::unique_ptr<Job>& job = jobs_[&work];
  if (job != nullptr) return;
  job = std::make_unique<Job>(*this, work, std::move(attempt));
  place(*job);
}

void Scheduler::Lane::place(Job& job) {
  const Delivery& work = job.work;
  ready_.erase(job.queued);
  pausing_.erase(job.queued);
  ages_.erase(job.aged);
  scheduler_.wake();
  if (!work.is_unsent() && !job.is_running) {
    jobs_.erase(&work);
    return;
  }
  if (work.failure() == Status::ok) ages_.emplace(job.aged = {0, work.since(), job.number}, &job);

  const bool is_under_way = work.stage() == Delivery::Stage::sending || work.stage() == Delivery::Stage::saving;
  if (job.is_running || is_under_way || (work.is_held() && !work.is_awaited())) return;
  if (work.retry_at() > scheduler_.runtime_.now()) {
    pausing_.emplace(job.queued = {0, work.retry_at(), job.number}, &job);
    return;
  }
  const bool is_urgent = work.is_urgent() || work.stage() != Delivery::Stage::dirty;
  const int rank = work.is_awaited() ? kAwaited : (is_urgent ? kUrgent : kUnasked);
  ready_.emplace(job.queued = {rank, work.since(), job.number}, &job);
}

bool Scheduler::Lane::is_filled_to(double share) const {
  return load_() >= share || static_cast<double>(scheduler_.journal_.bytes()) >=
                                 share * static_cast<double>(scheduler_.limits_.journal_bytes);
}

bool Scheduler::Lane::is_pressed() const { return !scheduler_.journal_.takes_changes() || is_filled_to(0.5); }

bool Scheduler::Lane::is_ripe(Instant since) const {
  return since + scheduler_.flush_after() / 2 <= scheduler_.runtime_.now() || is_pressed();
}

bool Scheduler::Lane::is_overdue() const {
  return !ages_.empty() && ages_.begin()->second->work.since() + scheduler_.flush_after() <= scheduler_.runtime_.now();
}

Instant Scheduler::Lane::start_due() {
  if (jobs_.empty()) {
    was_pressed_ = false;
    return Instant::max();
  }
  const Instant now = scheduler_.runtime_.now();
  while (!pausing_.empty() && pausing_.begin()->second->work.retry_at() <= now) place(*pausing_.begin()->second);
  was_pressed_ = is_pressed();
  Instant next = Instant::max();
  while (!ready_.empty()) {
    const auto [rank, since, number] = ready_.begin()->first;
    if (rank != kAwaited && running_ >= kTriesAtOnce) break;
    if (rank == kUnasked && !was_pressed_ && !is_ripe(since)) {
      next = since + scheduler_.flush_after() / 2;
      break;
    }
    attempts_.spawn(attempt(ready_.begin()->second));
  }
  return pausing_.empty() ? next : std::min(next, pausing_.begin()->second->work.retry_at());
}

Task<void> Scheduler::Lane::attempt(Job* job) {
  job->is_running = true;
  ++running_;
  place(*job);
  co_await job->attempt();
  co_await scheduler_.runtime_.sleep(0s);  // A try that never waits must not hold the loop.
  job->is_running = false;
  --running_;
  place(*job);
}

void Scheduler::Lane::note_growth() {
  if (!was_pressed_ && is_pressed()) scheduler_.wake();
}

Task<bool> Scheduler::Lane::wait_for_room() {
  while (is_overdue() || is_filled_to(1)) {
    const bool is_stuck = ages_.size() < jobs_.size();
    if (is_stuck || jobs_.empty() || !scheduler_.journal_.takes_changes()) co_return false;
    note_growth();
    const WaitingFor room(WaitCause::journal_room);
    co_await scheduler_.has_looked_.wait();
  }
  co_return true;
}

}  // namespace tailorfs
