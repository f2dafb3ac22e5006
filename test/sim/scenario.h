#pragma once

#include "test/sim/world/user.h"
#include "test/support/catch.h"

namespace tailorfs::sim {

constexpr Duration kInterval = 10s;
constexpr Credential kStranger{.uid = 2000, .gid = 2000};

inline WorldOptions session(Model model, size_t clients = 2) {
  WorldOptions options{.clients = clients};
  options.server.terms = {model, {.interval = kInterval, .max_interval = kInterval}};
  return options;
}

// Runs the rest of a test case once for each model.
inline Model any_model() {
  const Model model = GENERATE(Model::close_to_open, Model::polling, Model::delegation);
  UNSCOPED_INFO(model_name(model));
  return model;
}

// Lets time pass until every model has to show what was done before.
inline void wait_out_promise(World& world) { world.run_for(world.server().options.terms.polling.max_interval + 1ms); }

// Fills the origin behind the proxies' backs, long enough before what follows that no timestamp is recent.
inline void put_old(World& world, std::string_view path, std::string content, uint32_t mode = 0644) {
  world.tree().put(path, std::move(content), mode);
  world.run_for(3s);
}

// Keeps Catch2 from printing megabytes.
inline bool same(std::string_view left, std::string_view right) { return left == right; }

}  // namespace tailorfs::sim
