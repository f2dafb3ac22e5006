#include "test/lab/faults.h"

#include <csignal>
#include <cstdlib>

namespace tailorfs::lab {

void restart_to_crash_at(ForegroundProxy& proxy, const std::string& fault) {
  constexpr const char* kVariable = "TAILORFS_FAULT";
  proxy.stop();
  setenv(kVariable, fault.c_str(), 1);
  proxy.start();
  unsetenv(kVariable);
}

void await_crash(ForegroundProxy& proxy) {
  if (proxy.process().wait() != 128 + SIGKILL || proxy.process().errors().find("fault point") == std::string::npos)
    fail("the proxy ended, but not at its fault point");
}

}  // namespace tailorfs::lab
