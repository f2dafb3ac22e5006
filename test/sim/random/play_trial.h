#pragma once

#include <functional>

#include "common/base/planted_bug.h"
#include "test/sim/world/world.h"

namespace tailorfs::sim {

// Makes a `Run` from the seed and plays it. A Failure becomes the verdict's `violation`, and a planted bug is removed.
template <class Run>
auto play_trial(uint64_t seed, const std::function<void(World&)>& plant) {
  VirtualRuntime dice(seed);
  decltype(std::declval<Run>().play()) verdict;
  try {
    Run run(dice);
    if (plant) plant(run.world());
    verdict = run.play();
  } catch (const Failure& failure) {
    verdict.violation = failure.what();
  }
  planted_bug = Bug::none;
  return verdict;
}

}  // namespace tailorfs::sim
