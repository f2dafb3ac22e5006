#pragma once

#include <string>

#include "sessions/report/status_report.h"

namespace tailorfs {

// Either proxy's report, in the text format of Prometheus. The names are an interface.
std::string metrics_of(const StatusReport& report);

}  // namespace tailorfs
