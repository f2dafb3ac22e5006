#pragma once

#include <string>

#include "netem/bench/figures.h"

namespace tailorfs::bench {

// To three significant digits, or to a whole number.
std::string rounded(double value);
// "40 ms, 100 Mbit/s".
std::string describe(const Link& link);
// The run's measurements as a Markdown table, and then its targets.
std::string as_table(const Run& run);
// Merges `fresh` into the bench.json of `folder`, and writes the pages of tables and the charts beside it anew.
Result<void> publish(const Figures& fresh, const std::string& folder);

}  // namespace tailorfs::bench
