#pragma once

#include <cstdint>
#include <initializer_list>

namespace tailorfs::link {

// Something on the link that the first release lacks. The value is its bit in HELLO, and is never used again for
// anything else. The arguments of a new call name theirs as `static constexpr Feature kNeeds`.
enum class Feature : uint8_t {
  tree_rights = 0,     // TAKE, RETURN and YIELD.
  folder_changes = 1,  // CHANGES.
  waits = 2,           // WAITS.
  locks = 3,           // LOCK and VERDICTS.
};

struct Features {
  static constexpr Features of(std::initializer_list<Feature> features) {
    Features all;
    for (const Feature feature : features) all.bits |= uint64_t{1} << static_cast<int>(feature);
    return all;
  }
  constexpr bool has(Feature feature) const { return (bits & of({feature}).bits) != 0; }

  uint64_t bits = 0;
};

// What this release announces.
constexpr Features kOurFeatures =
    Features::of({Feature::tree_rights, Feature::folder_changes, Feature::waits, Feature::locks});

}  // namespace tailorfs::link
