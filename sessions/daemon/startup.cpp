#include "sessions/daemon/startup.h"

#include <fmt/format.h>

#include <cerrno>

#include "common/storage/local_disk.h"

namespace tailorfs {
namespace {

Error with_advice(const Error& error, std::string_view advice) {
  return {error.code, fmt::format("{}; {}", error.message, advice)};
}

}  // namespace

Result<std::unique_ptr<Disk>> open_folder(const std::string& path, std::string_view setting) {
  Result<std::unique_ptr<Disk>> disk = open_local_disk(path);
  if (disk) return disk;
  const std::string_view remedy = disk.error().code == EBUSY ? "wait for that process to end, stop it, or " : "";
  return with_advice(disk.error(), fmt::format("{}choose another folder with --set {}=DIR", remedy, setting));
}

Result<std::unique_ptr<Listener>> listen_on(Network& network, const Address& address, std::string_view setting) {
  Result<std::unique_ptr<Listener>> listener = network.listen(address);
  if (listener) return listener;
  const std::string_view remedy = listener.error().code == EADDRINUSE ? "stop what uses that port, or " : "";
  return with_advice(listener.error(), fmt::format("{}choose another with --set {}=HOST:PORT", remedy, setting));
}

bool is_lasting(const Error& link_error) { return link_error.code == EKEYREJECTED || link_error.code == EPROTO; }

Error advise_on_link(const Error& link_error) {
  if (is_lasting(link_error)) return link_error;
  return with_advice(link_error, "start `tailorfs server` there, or correct client.server");
}

}  // namespace tailorfs
