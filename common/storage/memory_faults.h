#pragma once

// LMDB follows whatever its pages say, so a damaged file can make it read outside its map, or divide by zero. These
// turn such a fault into a result.
namespace tailorfs {

// While one exists, the process has a handler for SIGSEGV, SIGBUS and SIGFPE. A fault outside `runs_without_fault`
// goes where it went before.
class FaultCatcher {
 public:
  FaultCatcher();
  ~FaultCatcher();
  FaultCatcher(const FaultCatcher&) = delete;
  FaultCatcher& operator=(const FaultCatcher&) = delete;
};

bool runs_without_fault(void (*call)(const void*), const void* argument);

// A fault leaves `call` by a long jump, which runs none of its destructors.
template <class Call>
bool runs_without_fault(const Call& call) {
  return runs_without_fault([](const void* erased) { (*static_cast<const Call*>(erased))(); }, &call);
}

// Ends this thread's `runs_without_fault` as a fault would, even without a FaultCatcher. Outside of one, it returns.
void leave_as_fault();

}  // namespace tailorfs
