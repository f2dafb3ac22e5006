#pragma once

#include <string>
#include <vector>

#include "netem/bench/run.h"

namespace tailorfs::bench {

// "40 ms, 100 Mbit/s".
std::string describe(const Link& link);
// The run's measurements as a Markdown table, and then its targets.
std::string as_table(const Run& run);
// All of the figures, and the machine that they were measured on.
std::string as_json(const std::vector<Run>& runs);

}  // namespace tailorfs::bench
