#pragma once

#include <cstdint>
#include <string_view>

#include "common/async/runtime.h"
#include "rpc/fs/identity.h"

namespace tailorfs {

// The numbers are part of the link protocol.
enum class Model : uint8_t { close_to_open = 1, polling = 2, delegation = 3, whole_file = 4 };

// As the session file spells it.
constexpr std::string_view model_name(Model model) {
  switch (model) {
    case Model::close_to_open: return "close-to-open";
    case Model::polling: return "polling";
    case Model::delegation: return "delegation";
    case Model::whole_file: return "whole-file";
  }
  return "unknown";
}

// Under such a model the server tracks no client, and none may delay a change past a close.
constexpr bool checks_each_open(Model model) { return model == Model::close_to_open || model == Model::whole_file; }

struct PollingTerms {
  Duration interval = 30s;
  Duration max_interval = 30s;
  uint32_t buffer = 65536;  // Files in each client's invalidation buffer.

  bool operator==(const PollingTerms&) const = default;
};

constexpr Duration kNever = Duration::max();

struct DelegationTerms {
  Duration lease = 60s;
  Duration expiry = 10min;  // Of a delegation that is not renewed. May be kNever.
  Duration renew = 8min;    // The age from which using a delegation renews it.

  bool operator==(const DelegationTerms&) const = default;
};

// What the proxy server decides for all of its clients.
struct SessionTerms {
  Model model = Model::close_to_open;
  PollingTerms polling;
  DelegationTerms delegation;
  Identity identity;
  bool read_only = false;

  bool operator==(const SessionTerms&) const = default;
};

}  // namespace tailorfs
