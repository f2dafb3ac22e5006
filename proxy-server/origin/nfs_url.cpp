#include "proxy-server/origin/nfs_url.h"

#include <fmt/format.h>

#include <cerrno>
#include <charconv>

namespace tailorfs {
namespace {

constexpr std::string_view kScheme = "nfs://";

// Gives what comes before `separator`, and leaves what comes after it.
std::string_view take_until(std::string_view& text, char separator) {
  const std::string_view taken = text.substr(0, text.find(separator));
  text.remove_prefix(std::min(taken.size() + 1, text.size()));
  return taken;
}

Result<void> set_port(uint16_t& port, std::string_view digits) {
  if (port != 0) return Error{EINVAL, "a port is given twice"};
  const auto [end, failure] = std::from_chars(digits.begin(), digits.end(), port);
  if (failure != std::errc() || end != digits.end() || port == 0) {
    return Error{EINVAL, "a port is a number from 1 to 65535"};
  }
  return {};
}

Result<void> set_server(NfsUrl& url, std::string_view server) {
  const bool has_port = server.find(':') != std::string_view::npos && !server.ends_with(']');
  std::string_view host = has_port ? server.substr(0, server.rfind(':')) : server;
  if (host.starts_with('[') && host.ends_with(']')) {
    host = host.substr(1, host.size() - 2);
  } else if (host.find(':') != std::string_view::npos) {
    return Error{EINVAL, "an IPv6 address goes in brackets, as in nfs://[::1]/export"};
  }
  if (host.empty()) return Error{EINVAL, "the host is missing"};
  if (host.find_first_of(" \t@[]") != std::string_view::npos) return Error{EINVAL, "the host is no name or number"};
  url.host = host;
  return has_port ? set_port(url.nfs_port, server.substr(server.rfind(':') + 1)) : Result<void>();
}

Result<void> fill(NfsUrl& url, std::string_view text) {
  if (!text.starts_with(kScheme)) return Error{EINVAL, "it must start with nfs://"};
  text.remove_prefix(kScheme.size());
  const std::string_view place = take_until(text, '?');
  const size_t slash = place.find('/');
  if (slash == std::string_view::npos) return Error{EINVAL, "the path is missing"};
  url.path = place.substr(slash);
  while (url.path.size() > 1 && url.path.ends_with('/')) url.path.pop_back();

  Result<void> outcome = set_server(url, place.substr(0, slash));
  while (outcome && !text.empty()) {
    std::string_view value = take_until(text, '&');
    const std::string_view option = take_until(value, '=');
    if (option != "nfsport" && option != "mountport") {
      return Error{EINVAL, fmt::format("the options are nfsport and mountport, not '{}'", option)};
    }
    outcome = set_port(option == "nfsport" ? url.nfs_port : url.mount_port, value);
  }
  return outcome;
}

}  // namespace

Result<NfsUrl> NfsUrl::parse(std::string_view text) {
  NfsUrl url;
  const Result<void> filled = fill(url, text);
  if (!filled) return Error{EINVAL, fmt::format("'{}' is not nfs://HOST/PATH: {}", text, filled.error().message)};
  return url;
}

}  // namespace tailorfs
