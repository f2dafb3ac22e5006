#pragma once

#include <string_view>

namespace tailorfs {

// Marks a moment at which tests crash the process. It sends itself SIGKILL here if the environment variable
// TAILORFS_FAULT is `name`, or is "`name`:N" and this is the Nth time. Only for the loop's thread.
void fault_point(std::string_view name);

}  // namespace tailorfs
