#include "test/e2e/variants.h"

#include <algorithm>
#include <iostream>
#include <thread>

namespace tailorfs::lab {
namespace {

SessionOptions variant(Origin origin, const std::string& consistency) {
  // CTest shows this when the test fails, also when the rig ends the run.
  std::cout << consistency << ", on " << (origin == Origin::ganesha ? "nfs-ganesha" : "a directory") << std::endl;
  SessionOptions options = {.consistency = consistency, .origin = origin};
  if (consistency == kPolling) options.settings["polling.interval"] = fmt::format("{}ms", kPollInterval / 1ms);
  return options;
}

}  // namespace

SessionOptions each_origin(const std::string& consistency) {
  return variant(GENERATE(Origin::directory, Origin::ganesha), consistency);
}

SessionOptions each_model(Origin origin) { return variant(origin, GENERATE(kCloseToOpen, kPolling)); }

SessionOptions each_origin_and_model() { return each_origin(GENERATE(kCloseToOpen, kPolling)); }

SessionOptions with_link(SessionOptions options, Duration round_trip) {
  options.link = netem::LinkShape{.round_trip = round_trip};
  return options;
}

SessionOptions with_back_off(SessionOptions options) {
  options.settings["polling.max_interval"] = "60s";
  return options;
}

void wait_out_staleness(const SessionOptions& options) {
  if (options.consistency == kPolling) std::this_thread::sleep_for(kPollInterval);
}

std::string difference(std::string_view actual, std::string_view expected) {
  if (actual == expected) return "";
  return fmt::format("{} bytes where {} are expected, differing from byte {}", actual.size(), expected.size(),
                     std::ranges::mismatch(actual, expected).in1 - actual.begin());
}

}  // namespace tailorfs::lab
