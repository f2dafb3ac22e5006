#pragma once

#include <functional>
#include <optional>
#include <string>

#include "test/sim/world/world.h"

namespace tailorfs::sim {

// One random run: three to six clients work while paths are cut and every party crashes. Then all read everything,
// every machine loses power, and the origin is inspected. The seed picks all that is not given here.
struct Trial {
  uint64_t seed = 1;
  Model model = Model::close_to_open;
  WriteBack write_back = WriteBack::none;
  bool gives_up = false;  // Calls time out in an outage.
  // For showing that the checker can fail: plants a bug, or holds the run to another model's promise.
  std::function<void(World&)> plant;
  std::optional<Model> judged_as;
  std::optional<uint64_t> cell_size;
  bool through_nfs_front = false;
};

struct Verdict {
  std::optional<std::string> violation;
  uint64_t updates = 0;
  uint64_t observations = 0;
  uint64_t faults = 0;
  uint64_t time_outs = 0;
  uint64_t bytes_on_paths = 0;  // Differs if almost anything does.
};

Verdict run_trial(const Trial& trial);

}  // namespace tailorfs::sim
