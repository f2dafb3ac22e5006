#pragma once

#include <functional>
#include <future>
#include <memory>
#include <thread>

#include "netem/relay.h"

namespace tailorfs::lab {

// A relay to a loopback port, on a thread of its own.
class Wan {
 public:
  Wan(uint16_t target_port, netem::LinkShape shape);
  Wan(const Wan&) = delete;
  Wan& operator=(const Wan&) = delete;
  ~Wan();

  uint16_t port() const { return port_; }
  void reshape(netem::LinkShape shape);
  void cut(netem::Relay::Cut how);
  void restore();
  netem::Relay::Traffic traffic();

 private:
  struct Running;

  // Runs `action` on the relay's thread, and waits for it.
  void with_relay(const std::function<void(netem::Relay&)>& action);

  uint16_t port_;
  std::promise<Running*> started_;
  Running* running_ = nullptr;
  std::thread thread_;
};

}  // namespace tailorfs::lab
