#pragma once

#include <string>

#include "sessions/report/status_report.h"

namespace tailorfs {

// What a proxy did between two of its reports, for `tailorfs top`. If `before` is empty or from another process, that
// is all since its start.
std::string describe_activity(const StatusReport& before, const StatusReport& now);

}  // namespace tailorfs
