#include "test/soak/site.h"

#include <csignal>

namespace tailorfs::soak {

Site::Site(lab::Session& session, const std::string& write_back)
    : wan_(session.server().port(), {.round_trip = 10ms, .jitter = 2ms, .bits_per_second = 100'000'000}),
      mount_(session.add_mount(
          {{"client.server", Address{lab::kLoopback, wan_.port()}.to_string()}, {"client.write_back", write_back}})),
      pid_(mount_.pid()) {}

bool Site::attempt(const Work& work) {
  std::unique_lock lock(mutex_);
  changed_.wait(lock, [this] { return is_up_; });
  ++workers_;
  lock.unlock();
  const std::string trouble = work(mount_.path());
  lock.lock();
  if (!trouble.empty() && is_up_) lab::fail(fmt::format("on {}, whose client lives: {}", mount_.path(), trouble));
  --workers_;
  changed_.notify_all();
  return trouble.empty();
}

void Site::insist(const Work& work) {
  while (!attempt(work)) {
  }
}

void Site::kill() {
  const std::lock_guard lock(mutex_);
  if (std::exchange(is_up_, false)) lab::check_call(::kill(pid_, SIGKILL), "killing a client");
}

void Site::mount_again() {
  std::unique_lock lock(mutex_);
  if (is_up_) return;
  if (!changed_.wait_for(lock, lab::kPatience, [this] { return workers_ == 0; }))
    lab::fail("a program hangs on the dead mount " + mount_.path());
  lab::output_of(mount_.invocation().command("mount", {mount_.path(), "--via", "fuse"}));
  pid_ = mount_.pid();
  is_up_ = true;
  changed_.notify_all();
}

}  // namespace tailorfs::soak
