#include "sessions/os/ip_address.h"

#include <arpa/inet.h>
#include <fmt/format.h>
#include <ifaddrs.h>

#include <algorithm>
#include <cerrno>
#include <memory>
#include <string>

#include "sessions/os/text.h"

namespace tailorfs {
namespace {

constexpr std::array<uint8_t, 12> kMappedPrefix{0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff};

IpAddress from_raw(const auto& raw) { return IpAddress({reinterpret_cast<const uint8_t*>(&raw), sizeof raw}); }

std::optional<IpAddress> from_socket_address(const sockaddr* address) {
  if (address == nullptr) return std::nullopt;
  if (address->sa_family == AF_INET) return from_raw(reinterpret_cast<const sockaddr_in*>(address)->sin_addr);
  if (address->sa_family == AF_INET6) return from_raw(reinterpret_cast<const sockaddr_in6*>(address)->sin6_addr);
  return std::nullopt;
}

}  // namespace

std::optional<IpAddress> IpAddress::parse(std::string_view text) {
  const std::string number(text.substr(0, text.find('%')));
  if (in_addr v4{}; inet_pton(AF_INET, number.c_str(), &v4) == 1) return from_raw(v4);
  if (in6_addr v6{}; inet_pton(AF_INET6, number.c_str(), &v6) == 1) return from_raw(v6);
  return std::nullopt;
}

IpAddress::IpAddress(std::span<const uint8_t> bytes) {
  check(bytes.size() == sizeof(in_addr) || bytes.size() == sizeof(in6_addr), "an address has 4 or 16 bytes");
  std::ranges::copy(kMappedPrefix, bytes_.begin());
  std::ranges::copy_backward(bytes, bytes_.end());
}

bool IpAddress::is_v4() const { return std::equal(kMappedPrefix.begin(), kMappedPrefix.end(), bytes_.begin()); }

bool IpAddress::is_loopback() const {
  return is_v4() ? bytes()[0] == IN_LOOPBACKNET : *this == from_raw(in6addr_loopback);
}

bool IpAddress::is_local() const {
  ifaddrs* first = nullptr;
  // In doubt an address counts as local, because that is the stricter case for admission.
  if (is_loopback() || getifaddrs(&first) != 0) return true;
  const std::unique_ptr<ifaddrs, void (*)(ifaddrs*)> owner(first, &freeifaddrs);
  for (const ifaddrs* interface = first; interface != nullptr; interface = interface->ifa_next) {
    if (from_socket_address(interface->ifa_addr) == *this) return true;
  }
  return false;
}

std::span<const uint8_t> IpAddress::bytes() const {
  return std::span(bytes_).subspan(is_v4() ? kMappedPrefix.size() : 0);
}

Result<IpRange> IpRange::parse(std::string_view text) {
  const size_t slash = text.find('/');
  const auto base = IpAddress::parse(text.substr(0, slash));
  if (!base) {
    return Error{EINVAL,
                 fmt::format("'{}' is no address or range; write numbers, as in 10.0.0.7 or 10.0.0.0/24", text)};
  }
  const size_t most = base->bytes().size() * 8;
  const auto bits = slash == std::string_view::npos ? most : parse_number<size_t>(text.substr(slash + 1));
  if (!bits || *bits > most) {
    return Error{EINVAL, fmt::format("'{}' needs a number from 0 to {} after the slash", text, most)};
  }
  return IpRange(*base, *bits);
}

bool IpRange::contains(const IpAddress& address) const {
  if (address.is_v4() != base_.is_v4()) return false;
  for (size_t bit = 0; bit < bits_; ++bit) {
    const unsigned difference = address.bytes()[bit / 8] ^ base_.bytes()[bit / 8];
    if ((difference & (0x80U >> bit % 8)) != 0) return false;
  }
  return true;
}

}  // namespace tailorfs
