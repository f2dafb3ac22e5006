#pragma once

#include <string>

namespace tailorfs {

// Either proxy's report, in the text format of Prometheus. The names are an interface.
std::string metrics_of(const std::string& report);

}  // namespace tailorfs
