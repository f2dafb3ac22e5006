#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <span>
#include <string_view>

#include "common/base/result.h"

namespace tailorfs {

// IPv4 is held in its IPv6-mapped form, so that an address is the same through either kind of socket.
class IpAddress {
 public:
  // A number, not a name. A zone ("%eth0") is dropped.
  static std::optional<IpAddress> parse(std::string_view text);
  // Four or sixteen bytes, in network order.
  explicit IpAddress(std::span<const uint8_t> bytes);

  bool is_v4() const;
  bool is_loopback() const;
  // Whether it is one of this host's own.
  bool is_local() const;
  // Four bytes or sixteen.
  std::span<const uint8_t> bytes() const;
  bool operator==(const IpAddress&) const = default;

 private:
  std::array<uint8_t, 16> bytes_{};
};

class IpRange {
 public:
  // "10.0.0.7", "10.0.0.0/8" or "fd00::/64".
  static Result<IpRange> parse(std::string_view text);
  bool contains(const IpAddress& address) const;

 private:
  IpRange(IpAddress base, size_t bits) : base_(base), bits_(bits) {}

  IpAddress base_;
  size_t bits_;
};

}  // namespace tailorfs
