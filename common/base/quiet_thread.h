#pragma once

#include <csignal>
#include <thread>
#include <utility>

namespace tailorfs {

// Starts a thread that takes no signal, not even in its first instant.
template <class Work>
std::thread start_quiet_thread(Work work) {
  struct Blocked {
    Blocked() {
      sigset_t all;
      sigfillset(&all);
      pthread_sigmask(SIG_BLOCK, &all, &before);
    }
    ~Blocked() { pthread_sigmask(SIG_SETMASK, &before, nullptr); }
    sigset_t before;
  } const blocked;
  return std::thread(std::move(work));
}

}  // namespace tailorfs
