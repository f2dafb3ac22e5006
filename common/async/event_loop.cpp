#include "common/async/event_loop.h"

#include <event2/event.h>
#include <openssl/rand.h>
#include <sys/eventfd.h>

#include <ctime>
#include <thread>

#include "common/async/worker_pool.h"
#include "common/base/check.h"
#include "common/base/unique_fd.h"

namespace tailorfs {
namespace {

// Workers mostly wait for disks, so there are more of them than cores.
constexpr size_t kWorkers = 8;

class Callback final : public Timer {
 public:
  Callback(event_base* base, int fd, short what, std::function<void()> action)
      : action_(std::move(action)), event_(event_new(base, fd, what, &Callback::fire, this), &event_free) {}

  void start(const timeval* delay) { check(event_add(event_.get(), delay) == 0, "libevent takes an event"); }

 private:
  static void fire(int /*fd*/, short /*what*/, void* self) {
    const std::function<void()> action = static_cast<Callback*>(self)->action_;  // It may destroy this object.
    action();
  }

  std::function<void()> action_;
  std::unique_ptr<event, void (*)(event*)> event_;
};

// Shared between a waiting coroutine and the worker that serves it.
struct Job {
  std::mutex running;
  bool cancelled = false;
  Condition* finished = nullptr;
};

class JobCanceller {
 public:
  explicit JobCanceller(Job& job) : job_(job) {}
  JobCanceller(const JobCanceller&) = delete;
  ~JobCanceller() {
    const std::lock_guard lock(job_.running);
    job_.cancelled = true;
  }

 private:
  Job& job_;
};

event_base* new_base() {
  const std::unique_ptr<event_config, void (*)(event_config*)> config(event_config_new(), &event_config_free);
  event_config_set_flag(config.get(), EVENT_BASE_FLAG_NO_CACHE_TIME);
  event_base* base = event_base_new_with_config(config.get());
  check(base != nullptr, "libevent starts");
  return base;
}

}  // namespace

struct EventLoop::Threads {
  explicit Threads(event_base* base) : on_wake(base, wake.get(), EV_READ | EV_PERSIST, [this] { run_posted(); }) {
    on_wake.start(nullptr);
  }

  void run_posted() {
    eventfd_t count = 0;
    eventfd_read(wake.get(), &count);
    std::vector<std::function<void()>> actions;
    {
      const std::lock_guard lock(mutex);
      actions.swap(posted);
    }
    for (const auto& action : actions) action();
  }

  UniqueFd wake{eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK)};
  Callback on_wake;
  std::mutex mutex;
  std::vector<std::function<void()>> posted;
  std::optional<WorkerPool> pool{kWorkers};
};

EventLoop::EventLoop() : base_(new_base(), &event_base_free), threads_(std::make_unique<Threads>(base())) {}

EventLoop::~EventLoop() { threads_->pool.reset(); }

Instant EventLoop::now() const {
  timespec time{};
  clock_gettime(CLOCK_BOOTTIME, &time);
  return Instant(std::chrono::seconds(time.tv_sec) + Duration(time.tv_nsec));
}

WallTime EventLoop::wall_time() const { return std::chrono::system_clock::now(); }

uint64_t EventLoop::random() {
  uint64_t value = 0;
  check(RAND_bytes(reinterpret_cast<unsigned char*>(&value), sizeof value) == 1, "the system gives random bytes");
  return value;
}

std::unique_ptr<Timer> EventLoop::after(Duration delay, std::function<void()> action) {
  const auto micros = std::chrono::ceil<std::chrono::microseconds>(std::max(delay, Duration::zero())).count();
  const timeval time{micros / 1'000'000, micros % 1'000'000};
  auto timer = std::make_unique<Callback>(base(), -1, 0, std::move(action));
  timer->start(&time);
  return timer;
}

std::unique_ptr<Timer> EventLoop::on_signal(int signal, std::function<void()> action) {
  auto handler = std::make_unique<Callback>(base(), signal, EV_SIGNAL | EV_PERSIST, std::move(action));
  handler->start(nullptr);
  return handler;
}

void EventLoop::post(std::function<void()> action) {
  bool first = false;
  {
    const std::lock_guard lock(threads_->mutex);
    first = threads_->posted.empty();
    threads_->posted.push_back(std::move(action));
  }
  if (first) eventfd_write(threads_->wake.get(), 1);
}

Task<void> EventLoop::run_on_worker(std::function<void()> work) {
  Condition finished;
  const auto job = std::make_shared<Job>();
  job->finished = &finished;
  std::exception_ptr failure;
  const JobCanceller canceller(*job);
  threads_->pool.value().submit([this, job, &work, &failure] {
    {
      const std::lock_guard lock(job->running);
      if (job->cancelled) return;
      try {
        work();
      } catch (const std::exception&) {
        failure = std::current_exception();
      }
    }
    post([job] {
      if (!job->cancelled) job->finished->notify_all();
    });
  });
  co_await finished.wait();
  if (failure) std::rethrow_exception(failure);
}

void EventLoop::run_until_empty(const Scope& scope) {
  while (true) {
    run_ready();
    if (scope.empty()) return;
    const bool stays_awake = now() < awake_until_;
    if (stays_awake) std::this_thread::yield();
    check(event_base_loop(base(), stays_awake ? EVLOOP_ONCE | EVLOOP_NONBLOCK : EVLOOP_ONCE) == 0,
          "the event loop runs");
  }
}

FdWatch::FdWatch(EventLoop& loop, int fd) : read_event_(nullptr, &event_free), write_event_(nullptr, &event_free) {
  // The read event stays registered between waits, which saves two system calls a message.
  const auto on_read = [](int /*fd*/, short /*what*/, void* argument) {
    auto& self = *static_cast<FdWatch*>(argument);
    if (!std::exchange(self.wants_read_, false)) {
      event_del(self.read_event_.get());
      self.watching_read_ = false;
    }
    self.readable_.notify_all();
  };
  const auto on_write = [](int /*fd*/, short /*what*/, void* self) {
    static_cast<FdWatch*>(self)->writable_.notify_all();
  };
  read_event_.reset(event_new(loop.base(), fd, EV_READ | EV_PERSIST, on_read, this));
  write_event_.reset(event_new(loop.base(), fd, EV_WRITE, on_write, this));
}

Condition::Waiter FdWatch::readable() {
  wants_read_ = true;
  if (!std::exchange(watching_read_, true)) event_add(read_event_.get(), nullptr);
  return readable_.wait();
}

Condition::Waiter FdWatch::writable() {
  event_add(write_event_.get(), nullptr);
  return writable_.wait();
}

void FdWatch::interrupt() {
  readable_.notify_all();
  writable_.notify_all();
}

}  // namespace tailorfs
