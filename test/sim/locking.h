#pragma once

#include <sys/file.h>

#include <deque>

#include "test/sim/program.h"

namespace tailorfs::sim {

// A program with one file open, which it locks.
class Locker {
 public:
  Locker(Program& program, const std::string& path) : program_(program), fd_(program.open(path, O_RDWR | O_CREAT)) {}

  int fd() const { return fd_; }
  Pending<CallResult> begin_flock(int operation) { return program_.begin(program_.front().lock_file(fd_, operation)); }
  CallResult flock(int operation) { return program_.run(program_.front().lock_file(fd_, operation)); }
  Pending<CallResult> begin_range(int command, short type, off_t start, off_t length = 1) {
    struct flock& range = ranges_.emplace_back();
    range = {.l_type = type, .l_start = start, .l_len = length};
    return program_.begin(program_.front().lock_range(fd_, command, &range));
  }
  CallResult range(int command, short type, off_t start, off_t length = 1) {
    found = {.l_type = type, .l_start = start, .l_len = length};
    return program_.run(program_.front().lock_range(fd_, command, &found));
  }
  std::string read() { return program_.read(fd_); }
  void write(std::string_view data) { program_.write(fd_, 0, data); }
  CallResult try_write(std::string_view data) { return program_.run(program_.front().write(fd_, data, 0)); }
  CallResult sync() { return program_.sync(fd_); }
  CallResult close() { return program_.close(fd_); }

  struct flock found{};  // What the last `range` left.

 private:
  Program& program_;
  int fd_;
  std::deque<struct flock> ranges_;
};

// Runs the rest of a test case once for each model, with the most write-back that it has, and once for the defaults.
inline WorldOptions any_locking_session(size_t clients = 2) {
  const auto [model, write_back] = GENERATE(table<Model, WriteBack>({{Model::close_to_open, WriteBack::none},
                                                                     {Model::whole_file, WriteBack::none},
                                                                     {Model::polling, WriteBack::data},
                                                                     {Model::delegation, WriteBack::none},
                                                                     {Model::delegation, WriteBack::data},
                                                                     {Model::delegation, WriteBack::until_sync}}));
  UNSCOPED_INFO(model_name(model) << ", write-back " << static_cast<int>(write_back));
  WorldOptions options = session(model, clients);
  options.client.write_back = write_back;
  options.path.round_trip = 40ms;
  return options;
}

// Two clients, whose programs have the same file open.
struct TwoLockers {
  explicit TwoLockers(const WorldOptions& options = any_locking_session(), const std::string& path = "file")
      : world(options), a(first, prepared(path)), b(second, path) {}

  std::string prepared(const std::string& path) {
    put_old(world, path, "old");
    return path;
  }
  LockStatus at_server() { return world.server().proxy().status().locks.value(); }
  uint64_t conflicts() { return world.client(0).proxy().status().conflicts; }

  World world;
  Program first{world, 0};
  Program second{world, 1};
  Locker a;
  Locker b;
};

}  // namespace tailorfs::sim
