#pragma once

#include <condition_variable>
#include <deque>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

namespace tailorfs {

// Runs jobs on a few threads, which start when they are first needed and take no signals.
class WorkerPool {
 public:
  explicit WorkerPool(size_t most_threads) : most_threads_(most_threads) {}
  // Finishes the jobs that were submitted.
  ~WorkerPool();

  void submit(std::function<void()> job);

 private:
  void work();

  size_t most_threads_;
  std::mutex mutex_;
  std::condition_variable wanted_;
  std::deque<std::function<void()>> jobs_;
  size_t idle_ = 0;
  bool stopping_ = false;
  std::vector<std::thread> threads_;
};

}  // namespace tailorfs
