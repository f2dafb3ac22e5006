#pragma once

#include "common/async/runtime.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// Names a change that must happen once, and that its caller has not named.
inline RequestId random_request(Runtime& runtime) { return {{runtime.random(), runtime.random()}}; }

}  // namespace tailorfs
