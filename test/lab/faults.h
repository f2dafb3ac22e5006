#pragma once

#include "test/lab/proxy.h"

namespace tailorfs::lab {

// Restarts `proxy` so that it kills itself at a fault point: "NAME", or "NAME:N" for the Nth time that it gets there.
// See common/base/fault_point.h. The start after that is an ordinary one.
void restart_to_crash_at(ForegroundProxy& proxy, const std::string& fault);
// Fails the run unless the proxy dies at its fault point.
void await_crash(ForegroundProxy& proxy);

}  // namespace tailorfs::lab
