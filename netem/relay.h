#pragma once

#include <memory>

#include "common/async/runtime.h"
#include "common/net/network.h"

namespace tailorfs::netem {

struct LinkShape {
  Duration round_trip{};
  Duration jitter{};             // Added to each direction's delay, at random; bytes stay in order.
  uint64_t bits_per_second = 0;  // In each direction, shared by all connections. Zero is no limit.
};

// Makes the event loops that are created from now on time to the microsecond, not to the kernel's tick, which would
// add up to 4 ms to each direction's delay. The rate is exact either way. Call it before starting threads.
void use_precise_timers();

// A TCP relay that behaves like a WAN. A new connection costs one round trip. When one end stops sending, the other
// gets all that was sent and is then closed.
class Relay {
 public:
  enum class Cut : uint8_t {
    reset,   // Connections end, and new ones are closed at once.
    silent,  // Connections stay open, and nothing gets through.
  };
  struct Traffic {
    uint64_t bytes_up = 0;  // Towards the target.
    uint64_t bytes_down = 0;
    uint64_t connections = 0;
  };

  // Relays from `at` to `target` for as long as it lives. `runtime` and `network` must outlive it.
  static Result<std::unique_ptr<Relay>> start(Runtime& runtime, Network& network, const Address& at, Address target,
                                              LinkShape shape);
  virtual ~Relay() = default;

  virtual Address address() const = 0;
  virtual void reshape(LinkShape shape) = 0;
  virtual void cut(Cut how) = 0;
  virtual void restore() = 0;
  virtual Traffic traffic() const = 0;
};

}  // namespace tailorfs::netem
