#include "common/storage/memory_faults.h"

#include <array>
#include <csetjmp>
#include <csignal>
#include <mutex>

#include "common/base/quiet_thread.h"

namespace tailorfs {
namespace {

thread_local sigjmp_buf* fault_landing = nullptr;

std::mutex catchers_mutex;
int catchers = 0;
std::array<struct sigaction, NSIG> earlier_actions;

void on_fault(int signal, siginfo_t* details, void* context) {
  const bool is_from_kernel = details->si_code > 0;
  if (is_from_kernel) leave_as_fault();
  const struct sigaction& earlier = earlier_actions[signal];
  if (earlier.sa_handler == SIG_DFL || earlier.sa_handler == SIG_IGN) {
    sigaction(signal, &earlier, nullptr);
    if (!is_from_kernel) raise(signal);  // A real fault comes again by itself.
  } else if ((earlier.sa_flags & SA_SIGINFO) != 0) {
    earlier.sa_sigaction(signal, details, context);
  } else {
    earlier.sa_handler(signal);
  }
}

}  // namespace

FaultCatcher::FaultCatcher() {
  const std::lock_guard lock(catchers_mutex);
  if (catchers++ > 0) return;
  struct sigaction ours{};
  ours.sa_sigaction = &on_fault;
  // With SA_NODEFER the jump has no signal mask to restore, which would cost each call a system call.
  ours.sa_flags = SA_SIGINFO | SA_NODEFER | SA_ONSTACK;
  for (const int signal : kFaultSignals) sigaction(signal, &ours, &earlier_actions[signal]);
}

FaultCatcher::~FaultCatcher() {
  const std::lock_guard lock(catchers_mutex);
  if (--catchers > 0) return;
  for (const int signal : kFaultSignals) {
    // The library's host may have put in a handler of its own meanwhile.
    if (struct sigaction now{}; sigaction(signal, nullptr, &now) == 0 && now.sa_sigaction == &on_fault)
      sigaction(signal, &earlier_actions[signal], nullptr);
  }
}

bool runs_without_fault(void (*call)(const void*), const void* argument) {
  const struct Nesting {
    ~Nesting() { fault_landing = outer; }
    sigjmp_buf* outer = fault_landing;
  } nesting;
  sigjmp_buf landing;
  if (sigsetjmp(landing, 0) != 0) return false;
  fault_landing = &landing;
  call(argument);
  return true;
}

void leave_as_fault() {
  if (fault_landing != nullptr) siglongjmp(*fault_landing, 1);
}

}  // namespace tailorfs
