#pragma once

#include <compare>
#include <cstdint>
#include <deque>
#include <optional>
#include <vector>

#include "common/async/runtime.h"

// What users did and saw, as changes to and observations of small independent facts. It holds nothing from inside the
// proxies.
namespace tailorfs::sim {

constexpr Instant kNotYet = Instant::max();

struct Fact {
  enum class Kind : uint8_t {
    content,  // Which write filled cell `index` of file `subject`.
    extent,   // Whether file `subject` reaches into cell `index`.
    name,     // Which file has name `index` in folder `subject`.
    version,  // Which whole version file `subject` is.
  };

  Kind kind = Kind::content;
  uint64_t subject = 0;
  uint64_t index = 0;

  auto operator<=>(const Fact&) const = default;
};

using Value = uint64_t;
constexpr Value kNothing = 0;             // Zeros, past the end, or no file: how every fact begins.
constexpr Value kSomething = UINT64_MAX;  // Matches any value but that.

struct Effect {
  Fact fact;
  Value value = kNothing;
  std::optional<Fact> moved_from;  // In place of `value`: what this other fact was at the time.
};

struct Update {
  enum class Outcome : uint8_t { unknown, acknowledged, refused };

  size_t client = 0;
  std::vector<Effect> effects;
  Outcome outcome = Outcome::unknown;
  Instant began;
  Instant ended = kNotYet;
  Instant stable_at = kNotYet;  // When it was acknowledged as stable, which is also when it counts as closed.
  bool may_be_delayed = false;
  Instant flushed_at = kNotYet;  // For one that may be delayed: when its client next had nothing delayed.
};

// The circumstances of a call that showed something.
struct Look {
  size_t client = 0;
  Instant began;
  Instant ended;
  Instant opened;              // When this client's last open of the file or folder began.
  bool authoritative = false;  // No model lets it be out of date, as with a change that succeeded.
};

struct Observation {
  Fact fact;
  Value value = kNothing;
  Look look;
};

struct ClientCrash {
  size_t client = 0;
  Instant at;
};

struct History {
  std::deque<Update> updates;  // A deque, so that a call under way can hold on to its entry.
  std::vector<Observation> observations;
  std::vector<Instant> origin_crashes;
  std::vector<ClientCrash> client_crashes;
};

}  // namespace tailorfs::sim
