#pragma once

#include <fcntl.h>
#include <sched.h>
#include <sys/stat.h>

#include <cstdio>
#include <future>
#include <latch>
#include <thread>

#include "common/base/unique_fd.h"
#include "proxy-client/front/fuse/fuse_front.h"
#include "test/support/catch.h"
#include "test/unit/fuse_files.h"
#include "test/unit/fuse_thin_cache.h"

namespace tailorfs::test {

// A process that crashes while one of its threads waits for its own mount can never end. This aborts the mount then.
class CrashGuard {
 public:
  explicit CrashGuard(const std::string& point) {
    thread_ = std::jthread([this, command = "cat; umount -fl '" + point + "' 2>/dev/null"] {
      // The pipe is this thread's alone, so it closes even if another thread is stuck.
      FILE* pipe = unshare(CLONE_FILES) == 0 ? popen(command.c_str(), "w") : nullptr;  // NOLINT(cert-env33-c)
      started_.count_down();
      ended_.wait();
      if (pipe != nullptr) pclose(pipe);
    });
    started_.wait();
  }
  CrashGuard(const CrashGuard&) = delete;
  ~CrashGuard() { ended_.count_down(); }

 private:
  std::latch started_{1};
  std::latch ended_{1};
  std::jthread thread_;
};

// A real mount of a ThinCache. Its loop has a thread of its own, so that the test can be the application.
class FuseMount {
 public:
  FuseMount() {
    std::promise<std::string> problem;
    auto started = problem.get_future();
    thread_ = std::jthread(&FuseMount::live, this, std::move(problem));
    if (const std::string text = started.get(); !text.empty()) FAIL(text);
  }
  FuseMount(const FuseMount&) = delete;
  ~FuseMount() {
    loop_->post([this] { ended_.notify_all(); });
  }

  std::string at(const std::string& name) const { return point_ / name; }
  std::string origin(const std::string& name) const { return folder_ / name; }
  UniqueFd open(const std::string& name, int flags) const {
    return UniqueFd(::open(at(name).c_str(), flags | O_CLOEXEC, 0644));
  }
  // Or minus the errno.
  off_t size_of(const std::string& name) const {
    struct stat status{};
    return ::stat(at(name).c_str(), &status) == 0 ? status.st_size : -errno;
  }

  template <class Action>
  std::invoke_result_t<Action> on_loop(Action action) {
    const auto task = std::make_shared<std::packaged_task<std::invoke_result_t<Action>()>>(action);
    auto result = task->get_future();
    loop_->post([task] { (*task)(); });
    return result.get();
  }
  template <class Args>
  int count() {
    return on_loop([&] { return cache->count<Args>(); });
  }
  void delegate() {
    on_loop([&] { cache->lease = 1min; });
  }
  // Does what the cache does before another client changes `name` in the root, or anything if it is empty. False if
  // that hangs.
  bool recall(const std::string& name) {
    std::promise<void> done;
    auto finished = done.get_future();
    on_loop([&] { tasks_.spawn(run_recall(name, std::move(done))); });
    return finished.wait_for(20s) == std::future_status::ready;
  }

  ThinCache* cache = nullptr;  // Only for `on_loop`.

 private:
  void live(std::promise<std::string> problem) {
    chmod(folder_.path().c_str(), 0755);
    EventLoop loop;
    ThinCache files(loop, folder_.path());
    loop_ = &loop;
    cache = &files;
    auto front = FuseFront::mount(loop, files, {point_.path(), "test"});
    if (!front) return problem.set_value(front.error().message);
    Result<void> served;
    tasks_.spawn(assign(&served, (*front)->serve()));
    problem.set_value("");
    loop.run(await_end());
  }
  Task<void> await_end() {
    co_await ended_.wait();
    tasks_.cancel();
  }
  Task<void> run_recall(std::string name, std::promise<void> done) {
    if (name.empty()) {
      cache->lease = {};
      co_await cache->kernel->forget_all();
    } else {
      const Handle file = co_await cache->find(name);
      cache->lease = {};
      co_await cache->kernel->forget(file);
      cache->note_change(file);
    }
    done.set_value();
  }

  TempDir folder_;
  TempDir point_;
  CrashGuard guard_{point_.path()};
  EventLoop* loop_ = nullptr;
  Condition ended_;
  Scope tasks_;
  std::jthread thread_;
};

inline std::string read_from(const UniqueFd& file) {
  std::string text(4096, '\0');
  text.resize(std::max<ssize_t>(pread(file.get(), text.data(), text.size(), 0), 0));
  return text;
}

}  // namespace tailorfs::test
