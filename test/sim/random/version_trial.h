#pragma once

#include <functional>
#include <optional>
#include <string>

#include "test/sim/world/world.h"

namespace tailorfs::sim {

struct VersionVerdict {
  std::optional<std::string> violation;
  uint64_t stores = 0;
  uint64_t reads = 0;
  uint64_t conflicts = 0;
  uint64_t time_outs = 0;
};

// One random run under whole-file. Programs open, read, edit, sync and close a few files, through the library's front
// and through NFSv3, while links are cut and every party crashes. Each read must give one whole version that the
// checker allows, and each version that was synced must reach the origin or the conflicts folder.
VersionVerdict run_version_trial(uint64_t seed, const std::function<void(World&)>& plant = nullptr);

}  // namespace tailorfs::sim
