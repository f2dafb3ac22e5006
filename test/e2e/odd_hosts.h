#pragma once

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

#include <array>
#include <cstddef>
#include <future>

#include "test/lab/sandbox.h"

// For tests of a server whose kernel or container can do less than this one.
namespace tailorfs::lab {

struct RefusedCall {
  uint32_t number = 0;
  int error = 0;
};

// Runs `work` on a thread for which the system call fails, as it does for each thread and process that `work` starts.
inline void with_refused_call(RefusedCall call, const std::function<void()>& work) {
  enter_sandbox();
  std::async(std::launch::async, [&] {
    std::array<sock_filter, 4> steps{{{BPF_LD | BPF_W | BPF_ABS, 0, 0, offsetof(seccomp_data, nr)},
                                      {BPF_JMP | BPF_JEQ | BPF_K, 0, 1, call.number},
                                      {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ERRNO | static_cast<uint32_t>(call.error)},
                                      {BPF_RET | BPF_K, 0, 0, SECCOMP_RET_ALLOW}}};
    const sock_fprog filter{steps.size(), steps.data()};
    check_call(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter), "filtering system calls");
    work();
  }).get();
}

}  // namespace tailorfs::lab
