#include "netem/bench/figures.h"

#include <algorithm>
#include <fstream>
#include <nlohmann/json.hpp>

#include "netem/bench/scenarios.h"

namespace tailorfs::bench {

using Json = nlohmann::json;

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Measurement, contender, front, workload, seconds, calls, bytes_up, bytes_down,
                                   cpu_seconds, peak_memory)
NLOHMANN_JSON_SERIALIZE_ENUM(Target::Bound,
                             {{Target::Bound::at_least, "at_least"}, {Target::Bound::at_most, "at_most"}})
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Target, what, measured, bound, limit)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(Comparison, what, plain, ours, papers_gain)

void to_json(Json& json, Origin origin) { json = name_of(origin); }

void from_json(const Json& json, Origin& origin) {
  const auto* known = std::ranges::find(kOriginNames, json.get<std::string>());
  if (known == kOriginNames.end()) throw Json::other_error::create(0, "an unknown origin", &json);
  origin = static_cast<Origin>(known - kOriginNames.begin());
}

void to_json(Json& json, const Link& link) { json = link.name; }

void from_json(const Json& json, Link& link) {
  const Link* known = named(kLinks, json.get<std::string>());
  link = known != nullptr ? *known : Link();
}

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE_WITH_DEFAULT(Run, scenario, link, origin, machine, load, measurements, targets,
                                                comparisons)

void Figures::add(Run run) {
  const auto place = [](const Run& of) {
    const Scenario* scenario = named(kScenarios, of.scenario);
    return std::tuple(scenario, of.link.name != scenario->link.name, named(kLinks, of.link.name), of.origin);
  };
  std::erase_if(runs_, [&](const Run& earlier) { return place(earlier) == place(run); });
  runs_.push_back(std::move(run));
  std::ranges::sort(runs_, {}, place);
}

Result<void> Figures::load(const std::string& path) {
  std::ifstream file(path);
  if (!file) return system_error("cannot read " + path);
  try {
    for (Run& run : Json::parse(file).at("runs").get<std::vector<Run>>()) {
      // Figures outlive the scenarios and links that made them.
      if (named(kScenarios, run.scenario) != nullptr && !run.link.name.empty()) add(std::move(run));
    }
  } catch (const Json::exception& error) {
    return Error{EINVAL, fmt::format("{} does not hold figures ({}); remove it, or name another", path, error.what())};
  }
  return {};
}

Result<void> Figures::save(const std::string& path) const {
  if (std::ofstream(path) << Json{{"runs", runs_}}.dump(1) << std::endl) return {};
  return system_error("cannot write " + path);
}

}  // namespace tailorfs::bench
