#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/async/errand.h"
#include "common/net/network.h"
#include "rpc/link/link.h"

namespace tailorfs {

constexpr size_t kWaitCauses = static_cast<size_t>(WaitCause::locks) + 1;

// As in JSON and metrics.
std::string_view cause_name(WaitCause cause);
// What follows "waits for". A name that we do not know stands for itself.
std::string_view cause_in_words(std::string_view name);

struct WaitReason {
  // What follows "waits for".
  std::string in_words() const;
  bool operator==(const WaitReason&) const = default;

  WaitCause cause = WaitCause::server;
  ClientId client = ClientId::none;  // With `other_client` and `grace`.
  std::optional<Address> address;    // Where that client last connected from.
  bool is_away = false;              // It has no connection now.
};

namespace link {

constexpr size_t kMostWaits = 256;

// From the server: what some of the client's calls wait for, from now until their reply or the next word of them. It is
// only for the client's status.
struct WaitsArgs {
  using Reply = Empty;
  static constexpr uint32_t kProcedure = 68;
  static constexpr Feature kNeeds = Feature::waits;
  struct Call {
    uint32_t xid = 0;
    WaitReason reason;  // Its cause is `server`, `origin`, `grace` or `other_client`.
  };
  std::vector<Call> calls;
};

}  // namespace link
}  // namespace tailorfs
