#include "common/net/network.h"

#include <fmt/format.h>

#include <cerrno>
#include <charconv>

namespace tailorfs {

Result<Address> Address::parse(std::string_view text) {
  const auto wrong = [text](std::string_view why) {
    return Error{EINVAL, fmt::format("'{}' is not HOST:PORT: {}", text, why)};
  };
  const size_t colon = text.rfind(':');
  if (colon == std::string_view::npos || text.ends_with(']')) return wrong("the port is missing");

  std::string_view host = text.substr(0, colon);
  if (host.starts_with('[') && host.ends_with(']')) {
    host = host.substr(1, host.size() - 2);
  } else if (host.find(':') != std::string_view::npos) {
    return wrong("an IPv6 address goes in brackets, as in [::1]:7049");
  }
  if (host.empty()) return wrong("the host is missing");
  if (host.find_first_of(" \t/[]") != std::string_view::npos) return wrong("the host is no name or number");

  const std::string_view digits = text.substr(colon + 1);
  uint16_t port = 0;
  const auto [end, failure] = std::from_chars(digits.data(), digits.data() + digits.size(), port);
  if (failure != std::errc() || end != digits.data() + digits.size()) return wrong("a port is a number up to 65535");
  return Address{std::string(host), port};
}

std::string Address::to_string() const {
  return host.find(':') == std::string::npos ? fmt::format("{}:{}", host, port) : fmt::format("[{}]:{}", host, port);
}

}  // namespace tailorfs
