#include "sessions/report/metrics_endpoint.h"

#include <event2/buffer.h>
#include <event2/http.h>
#include <netinet/in.h>

#include <cerrno>

#include "common/base/bytes.h"
#include "common/base/log.h"
#include "sessions/report/metrics.h"

namespace tailorfs {
namespace {

constexpr ev_ssize_t kLongestHeaders = 16 * KiB;
constexpr int kIdleSeconds = 30;

}  // namespace

MetricsEndpoint::MetricsEndpoint(EventLoop& loop, const Address& listen, std::function<StatusReport()> report)
    : report_(std::move(report)), http_(evhttp_new(loop.base()), &evhttp_free), address_(bind(listen)) {
  if (!address_) log::warning("{}", address_.error().message);
}

void MetricsEndpoint::add_to(Presence& presence) const {
  if (address_) {
    presence.metrics = *address_;
  } else {
    presence.metrics_trouble = address_.error().message;
  }
}

Result<Address> MetricsEndpoint::bind(Address listen) {
  check(http_ != nullptr, "there is memory for an HTTP server");
  evhttp_set_allowed_methods(http_.get(), EVHTTP_REQ_GET | EVHTTP_REQ_HEAD);
  evhttp_set_max_headers_size(http_.get(), kLongestHeaders);
  evhttp_set_max_body_size(http_.get(), 0);
  evhttp_set_timeout(http_.get(), kIdleSeconds);
  const auto on_request = [](evhttp_request* request, void* self) {
    static_cast<const MetricsEndpoint*>(self)->answer(request);
  };
  evhttp_set_cb(http_.get(), "/metrics", on_request, this);

  errno = EADDRNOTAVAIL;  // For a name that does not resolve.
  evhttp_bound_socket* bound = evhttp_bind_socket_with_handle(http_.get(), listen.host.c_str(), listen.port);
  sockaddr_in6 name{};  // IPv4 has its port at the same place.
  socklen_t size = sizeof name;
  if (bound == nullptr ||
      getsockname(evhttp_bound_socket_get_fd(bound), reinterpret_cast<sockaddr*>(&name), &size) != 0) {
    Error failure = system_error("no metrics are served, since nothing can listen on " + listen.to_string());
    failure.message += "; choose another port with --set metrics.listen=HOST:PORT";
    return failure;
  }
  listen.port = ntohs(name.sin6_port);
  return listen;
}

void MetricsEndpoint::answer(evhttp_request* request) const {
  const std::string text = evhttp_request_get_command(request) == EVHTTP_REQ_GET ? metrics_of(report_()) : "";
  evhttp_add_header(evhttp_request_get_output_headers(request), "Content-Type", "text/plain; version=0.0.4");
  evbuffer_add(evhttp_request_get_output_buffer(request), text.data(), text.size());
  evhttp_send_reply(request, HTTP_OK, "OK", nullptr);
}

}  // namespace tailorfs
