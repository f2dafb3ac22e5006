#pragma once

#include <condition_variable>
#include <mutex>

#include "test/lab/session.h"

namespace tailorfs::soak {

// One client with its FUSE mount and its own link. One thread may kill it while others work on it.
class Site {
 public:
  // Gives what went wrong, or nothing. It gets the mount's path.
  using Work = std::function<std::string(const std::string& top)>;

  Site(lab::Session& session, const std::string& write_back);

  // Waits until the site is up, and says whether `work` succeeded. A failure that no kill explains fails the run.
  bool attempt(const Work& work);
  void insist(const Work& work);

  void kill();
  // After a kill, once the work that it broke has ended.
  void mount_again();

  lab::Wan& wan() { return wan_; }
  lab::Mount& mount() { return mount_; }
  pid_t pid() const { return pid_; }

 private:
  lab::Wan wan_;
  lab::Mount& mount_;
  pid_t pid_;
  std::mutex mutex_;
  std::condition_variable changed_;
  bool is_up_ = true;
  size_t workers_ = 0;
};

}  // namespace tailorfs::soak
