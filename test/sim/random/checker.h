#pragma once

#include <optional>
#include <string>

#include "rpc/link/session_terms.h"
#include "test/sim/random/history.h"

namespace tailorfs::sim {

// Describes the first observation that breaks the promise of `terms`, or that misses something acknowledged as stable.
// An observation is right if an update that had begun gives its value, and no update that the observer had to see
// began after that one ended.
std::optional<std::string> find_violation(const History& history, const SessionTerms& terms);

}  // namespace tailorfs::sim
