#pragma once

#include <array>
#include <map>
#include <memory>
#include <string>
#include <vector>

#include "common/net/network.h"
#include "test/sim/world/virtual_runtime.h"

namespace tailorfs::sim {

struct PathShape {
  Duration round_trip = 40ms;
  Duration jitter{};             // Added to each direction's delay, at random; bytes stay in order.
  uint64_t bits_per_second = 0;  // In each direction, shared by all connections. Zero is no limit.
  // After a silent cut each connection resumes at its own time, up to this late, so what an abandoned connection
  // still holds can arrive after what its successor sends.
  Duration retransmission{};
};

enum class Cut : uint8_t {
  reset,    // Connections end, what they held is lost, and new ones are refused.
  silent,   // Connections stay open, and nothing gets through.
  replies,  // Silent, but only towards the host that connected.
};

struct Pipe;

// What lies between one host and another that it connects to.
class Path {
 public:
  Path(VirtualRuntime& runtime, PathShape initial) : shape(initial), runtime_(runtime) {}

  void cut(Cut how);
  void restore();
  // While set, a byte changes in each write towards the host that connected, as if the other end were faulty.
  void garble_replies(bool garbles) { lanes_[kDown].garbles = garbles; }
  uint64_t bytes_up() const { return lanes_[kUp].bytes; }
  uint64_t bytes_down() const { return lanes_[kDown].bytes; }
  uint64_t connections() const { return connections_; }

  PathShape shape;

 private:
  friend class MemoryNetwork;
  friend class MemoryStream;
  static constexpr size_t kUp = 0, kDown = 1;

  struct Lane {
    bool held = false;
    bool garbles = false;
    Instant free_at;
    uint64_t bytes = 0;
    std::vector<std::weak_ptr<Pipe>> pipes;
  };

  std::shared_ptr<Pipe> new_pipe(size_t lane);
  void silence_sender(size_t lane);

  VirtualRuntime& runtime_;
  std::array<Lane, 2> lanes_;
  bool refusing_ = false;
  uint64_t connections_ = 0;
};

// Hosts joined by streams that behave like TCP across a WAN. It must outlive its streams and listeners.
class MemoryNetwork {
 public:
  MemoryNetwork(VirtualRuntime& runtime, PathShape shape);
  ~MemoryNetwork();

  // The network as one host sees it.
  Network& host(const std::string& name);
  Path& path(const std::string& from, const std::string& to);
  // What the host was sending is lost, and its peers learn only much later that their connections are gone.
  void power_off(const std::string& name);

 private:
  class Host;
  class Port;

  Task<Result<std::unique_ptr<Stream>>> connect(std::string from, Address to);
  Result<std::unique_ptr<Listener>> listen(Address at);

  VirtualRuntime& runtime_;
  PathShape shape_;
  std::map<std::string, std::unique_ptr<Host>> hosts_;
  std::map<std::pair<std::string, std::string>, Path> paths_;
  std::map<std::string, Port*> ports_;  // By address.
  uint16_t next_port_ = 32768;
};

}  // namespace tailorfs::sim
