#pragma once

#include <functional>

#include "test/sim/world/world.h"

namespace tailorfs::sim {

// Waits up to `between`, and then mostly until just after a change has reached the origin.
Task<void> await_next_fault(World* world, Duration between);
Task<void> mend_after(VirtualRuntime* runtime, Duration outage, std::function<void()> mend);

// Until it is cancelled: cuts links, fills clients' disks, kills clients, and crashes the server and the origin, mostly
// just as a change reaches the origin. No client loses power, so every call is answered in the end. Each fault is
// mended by a task in `episodes`.
Task<void> strike_forever(World* world, Duration between, Scope* episodes);

}  // namespace tailorfs::sim
