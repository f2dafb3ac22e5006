#pragma once

#include <array>
#include <csignal>
#include <thread>
#include <utility>

namespace tailorfs {

// A thread raises these by its own faults. If it has blocked them, the kernel ends the process and runs no handler.
constexpr std::array kFaultSignals{SIGSEGV, SIGBUS, SIGFPE};

// Starts a thread that takes no other signal, not even in its first instant.
template <class Work>
std::thread start_quiet_thread(Work work) {
  struct Blocked {
    Blocked() {
      sigset_t all;
      sigfillset(&all);
      for (const int signal : kFaultSignals) sigdelset(&all, signal);
      pthread_sigmask(SIG_BLOCK, &all, &before);
    }
    ~Blocked() { pthread_sigmask(SIG_SETMASK, &before, nullptr); }
    sigset_t before;
  } const blocked;
  return std::thread(std::move(work));
}

}  // namespace tailorfs
