#pragma once

#include <memory>
#include <string>
#include <string_view>

#include "common/net/network.h"
#include "common/storage/disk.h"

// Taking what a proxy needs to start. Each error says what to do, and names the `setting` to change.
namespace tailorfs {

Result<std::unique_ptr<Disk>> open_folder(const std::string& path, std::string_view setting);
Result<std::unique_ptr<Listener>> listen_on(Network& network, const Address& address, std::string_view setting);

// Whether trying again cannot mend this failure to connect to the proxy server.
bool is_lasting(const Error& link_error);
// Adds what to do about a failure to connect.
Error advise_on_link(const Error& link_error);

}  // namespace tailorfs
