#pragma once

#include "common/base/result.h"

namespace tailorfs::netem {

// `tailorfs demo`: a server and two clients in this process, across an emulated WAN. Prints what it measures, and
// leaves nothing behind.
Result<void> run_demo();

}  // namespace tailorfs::netem
