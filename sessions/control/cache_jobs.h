#pragma once

#include "proxy-client/proxy_client.h"
#include "sessions/control/control.h"

// Both ends of the control jobs that fill and empty a client's cache. Paths are from the top of the export.
namespace tailorfs {

void add_cache_jobs(ControlServer& control, Runtime& runtime, ProxyClient& proxy);
// Only `warm`, which reads as `user` whatever the request says.
void add_warm_job(ControlRequests& requests, Runtime& runtime, ProxyClient& proxy, const Credential& user);

// These block. The progress, with its bar, and the summary are each a line for people.
Result<std::string> ask_to_warm(ControlConnection& client, const WarmRequest& request,
                                const std::function<void(std::string_view)>& show_progress);
Result<void> ask_to_invalidate(ControlConnection& client, const std::vector<std::string>& paths);

}  // namespace tailorfs
