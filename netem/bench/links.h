#pragma once

#include <array>
#include <string_view>

#include "netem/relay.h"

namespace tailorfs::bench {

struct Link {
  std::string_view name;
  netem::LinkShape shape;
};

inline constexpr uint64_t kMbit = 1'000'000;

inline constexpr Link kLan = {"lan", {}};
inline constexpr Link kThin = {"thin", {.round_trip = 40ms, .bits_per_second = 4 * kMbit}};
inline constexpr Link kWan = {"wan", {.round_trip = 40ms, .bits_per_second = 100 * kMbit}};
inline constexpr Link kFar = {"far", {.round_trip = 100ms, .bits_per_second = 100 * kMbit}};
inline constexpr Link kOverseas = {"overseas", {.round_trip = 200ms, .bits_per_second = 100 * kMbit}};
inline constexpr std::array kLinks = {kLan, kThin, kWan, kFar, kOverseas};

}  // namespace tailorfs::bench
