#pragma once

#include "common/async/task.h"

namespace tailorfs {

// Runs `work`, and cancels it if `rival` ends first. Says whether it ended by itself. `rival` starts only once `work`
// has to wait.
Task<bool> ends_before(Task<void> work, Task<void> rival);

}  // namespace tailorfs
