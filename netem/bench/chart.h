#pragma once

#include <string>

#include "netem/bench/run.h"

namespace tailorfs::bench {

// The run's times as bars, in SVG. Each workload has a linear scale of its own.
std::string as_chart(const Run& run);

}  // namespace tailorfs::bench
