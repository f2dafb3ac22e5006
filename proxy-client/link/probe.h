#pragma once

#include "common/async/runtime.h"
#include "common/net/network.h"
#include "rpc/link/session_terms.h"

namespace tailorfs {

struct Probe {
  SessionTerms terms;
  Duration round_trip{};
};

// Connects once, without a cache and without joining the session.
Task<Result<Probe>> probe_server(Runtime& runtime, Network& network, Address server);

}  // namespace tailorfs
