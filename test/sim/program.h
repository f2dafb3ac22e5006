#pragma once

#include <fcntl.h>

#include "proxy-client/front/library/library_front.h"
#include "test/sim/scenario.h"

namespace tailorfs::sim {

// An application that opens and closes files, as through FUSE or the library. Each step lets time pass until it is
// done, and one that returns no errno value must succeed.
class Program {
 public:
  Program(World& world, size_t client) : world_(world), machine_(world.client(client)) { attach(); }

  int try_open(const std::string& path, int flags) { return static_cast<int>(run(front_->open(path, flags, 0644))); }
  int open(const std::string& path, int flags) {
    const int fd = try_open(path, flags);
    REQUIRE(fd >= 0);
    return fd;
  }
  std::string read(int fd) {
    struct stat status{};
    REQUIRE(run(front_->stat_open(fd, &status)) == 0);
    std::string content(status.st_size + 1, 0);
    REQUIRE(run(front_->read(fd, content, 0)) == status.st_size);
    content.pop_back();
    return content;
  }
  void write(int fd, uint64_t offset, std::string_view data) {
    REQUIRE(run(front_->write(fd, data, offset)) == std::ssize(data));
  }
  CallResult sync(int fd) { return run(front_->sync(fd)); }
  CallResult close(int fd) { return run(front_->close(fd)); }

  std::string read_file(const std::string& path) {
    const int fd = open(path, O_RDONLY);
    std::string content = read(fd);
    REQUIRE(close(fd) == 0);
    return content;
  }
  // Leaves it open.
  int replace(const std::string& path, std::string_view content) {
    const int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC);
    write(fd, 0, content);
    return fd;
  }
  void write_file(const std::string& path, std::string_view content) { REQUIRE(close(replace(path, content)) == 0); }

  LibraryFront& front() { return *front_; }
  Pending<CallResult> begin(Task<CallResult> call) {
    auto result = std::make_shared<std::optional<CallResult>>();
    calls_.spawn(assign(results_.emplace_back(result).get(), std::move(call)));
    return result;
  }
  CallResult run(Task<CallResult> call) { return world_.finish(begin(std::move(call))); }

  // It ends with its client, and both start again once `meanwhile` has run.
  void crash(Crash how, const std::function<void()>& meanwhile = [] {}) {
    calls_.cancel();
    front_.reset();
    machine_.crash(how);
    meanwhile();
    machine_.start();
    world_.run_until([this] { return machine_.running(); });
    attach();
  }

 private:
  void attach() { front_.emplace(world_.runtime(), machine_.proxy().files(), kOwner, 022); }

  World& world_;
  ClientMachine& machine_;
  std::optional<LibraryFront> front_;
  std::vector<Pending<CallResult>> results_;
  Scope calls_;
};

}  // namespace tailorfs::sim
