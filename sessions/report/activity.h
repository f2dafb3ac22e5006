#pragma once

#include <string>

#include "common/base/result.h"

namespace tailorfs {

// What a proxy did between two of its reports, for `tailorfs top`. If `before` is empty or
// from another process, that is all since its start.
Result<std::string> describe_activity(const std::string& before, const std::string& now);

}  // namespace tailorfs
