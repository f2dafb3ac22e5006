#pragma once

#include <memory>
#include <string_view>

#include "common/async/runtime.h"
#include "common/net/network.h"

namespace tailorfs {

// Wraps every stream of `inner`, which must outlive the result, in TLS 1.3 with a pre-shared key derived from the
// session's name and key. `connect` finishes the handshake, and fails with EKEYREJECTED if the other end has another
// key or session. An accepted stream shakes hands during its first read, and is closed if that takes too long or too
// many others wait.
std::unique_ptr<Network> make_tls_network(Network& inner, Runtime& runtime, std::string_view session,
                                          std::string_view key);

}  // namespace tailorfs
