#include "common/async/worker_pool.h"

#include <system_error>

#include "common/base/quiet_thread.h"

namespace tailorfs {

WorkerPool::~WorkerPool() {
  {
    const std::lock_guard lock(mutex_);
    stopping_ = true;
  }
  wanted_.notify_all();
  for (std::thread& thread : threads_) thread.join();
}

void WorkerPool::submit(std::function<void()> job) {
  {
    const std::lock_guard lock(mutex_);
    try {
      if (jobs_.size() >= idle_ && threads_.size() < most_threads_)
        threads_.push_back(start_quiet_thread([this] { work(); }));
    } catch (const std::system_error&) {
      // If a limit on threads or address space forbids another thread, the existing ones do the work.
      if (threads_.empty()) throw;
    }
    jobs_.push_back(std::move(job));
  }
  wanted_.notify_one();
}

void WorkerPool::work() {
  std::unique_lock lock(mutex_);
  while (true) {
    ++idle_;
    wanted_.wait(lock, [this] { return stopping_ || !jobs_.empty(); });
    --idle_;
    if (jobs_.empty()) return;
    const std::function<void()> job = std::move(jobs_.front());
    jobs_.pop_front();
    lock.unlock();
    job();
    lock.lock();
  }
}

}  // namespace tailorfs
