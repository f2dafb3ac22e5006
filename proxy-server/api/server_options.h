#pragma once

#include "rpc/link/session_terms.h"

namespace tailorfs {

struct ServerOptions {
  SessionTerms terms;
  Duration rescan = 30s;          // How soon a change made directly at the origin is noticed. May be kNever.
  size_t held_files = 1'000'000;  // The most that clients may cache without asking.
};

}  // namespace tailorfs
