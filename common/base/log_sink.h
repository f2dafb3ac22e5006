#pragma once

#include "common/base/log.h"

namespace tailorfs::log {

using Sink = void (*)(Level level, std::string_view message);

// Gives every message from `info` up to `sink`, in place of standard error. Null ends that.
void divert(Sink sink);

}  // namespace tailorfs::log
