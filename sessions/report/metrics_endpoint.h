#pragma once

#include <functional>
#include <memory>
#include <string>

#include "common/async/event_loop.h"
#include "sessions/report/status_report.h"

struct evhttp;
struct evhttp_request;

namespace tailorfs {

// Serves a proxy's report to Prometheus, at /metrics, for as long as it exists. A session must not fail for the sake of
// its metrics, so a port that cannot be had is only logged and reported.
class MetricsEndpoint {
 public:
  MetricsEndpoint(EventLoop& loop, const Address& listen, std::function<StatusReport()> report);
  MetricsEndpoint(const MetricsEndpoint&) = delete;

  // Adds the port that was really bound, or why none was.
  void add_to(Presence& presence) const;

 private:
  Result<Address> bind(Address listen);
  void answer(evhttp_request* request) const;

  std::function<StatusReport()> report_;
  std::unique_ptr<evhttp, void (*)(evhttp*)> http_;
  Result<Address> address_;
};

}  // namespace tailorfs
