#pragma once

#include <array>
#include <string_view>

#include "netem/bench/run.h"

namespace tailorfs::bench {

struct Scenario {
  std::string_view name;
  std::string_view summary;
  Link link;  // Its own, for which its targets are set.
  void (*perform)(Run&);
};

// trees.cpp
void warm_tree(Run& run);
// streams.cpp
void stream_read(Run& run);
void stream_write(Run& run);
// cached_calls.cpp
void cached_getattr(Run& run);
void cached_read(Run& run);

inline constexpr std::array kScenarios = {
    Scenario{"warm-tree", "Read the libstdc++ headers a second time", kWan, warm_tree},
    Scenario{"stream-read", "Read a cold 100 MB file from start to end", kFar, stream_read},
    Scenario{"stream-write", "Write a 100 MB file and commit it", kFar, stream_write},
    Scenario{"cached-getattr", "GETATTR from the cache, against nfs-ganesha on a local disk", kLan, cached_getattr},
    Scenario{"cached-read", "1 MiB READs from the cache, against nfs-ganesha on a local disk", kLan, cached_read},
};

}  // namespace tailorfs::bench
