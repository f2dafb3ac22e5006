#pragma once

#include <string>
#include <string_view>

#include "test/lab/proxy.h"

// What scenarios do round their workloads. Any error fails the run.
namespace tailorfs::bench {

// Runs a bash script that may take minutes, and gives its output.
std::string long_shell(const std::string& folder, const std::string& script);
// Writes out what earlier steps left dirty, so that it does not slow the next one.
void settle_disk();
// Waits until the origin has committed all that `client` has delayed.
void flush(const lab::Proxy& client);

// A figure for wrong data is worth nothing, so this ends the run.
void require_right(bool right, std::string_view what);

}  // namespace tailorfs::bench
