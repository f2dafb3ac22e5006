#include "sessions/library/embedded_client.h"

#include <pthread.h>

#include <cstdlib>
#include <set>

#include "common/base/log.h"
#include "sessions/os/deadline.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

thread_local bool is_visiting = false;

// umask(2) tells it only by changing it, which other threads would see.
mode_t current_umask() {
  constexpr mode_t kIfUnknown = 077;
  constexpr std::string_view kLabel = "\nUmask:\t";
  const Result<std::string> status = read_file("/proc/self/status", MiB);
  const size_t at = status ? status->find(kLabel) : std::string::npos;
  if (at == std::string::npos) return kIfUnknown;
  return parse_number<mode_t>(std::string_view(*status).substr(at + kLabel.size(), 4), 8).value_or(kIfUnknown);
}

}  // namespace

// The connected clients of this process.
class EmbeddedClient::Registry {
 public:
  // First called after a client has connected. Handlers run in reverse order, so ours then comes before OpenSSL's.
  static Registry& get() {
    static auto* const registry = new Registry();  // It must outlive the application's own static objects.
    return *registry;
  }

  void add(EmbeddedClient* client) {
    const std::lock_guard lock(mutex_);
    clients_.insert(client);
  }

  // Says whether it was there.
  bool remove(EmbeddedClient* client) {
    const std::lock_guard lock(mutex_);
    return clients_.erase(client) > 0;
  }

 private:
  Registry() {
    pthread_atfork([] { get().mutex_.lock(); }, [] { get().mutex_.unlock(); }, [] { get().disown_all(); });
    std::ignore = std::atexit([] { get().stop_all(); });
  }

  void disown_all() {
    for (EmbeddedClient* client : std::exchange(clients_, {})) client->is_inherited_ = true;
    mutex_.unlock();
  }

  void stop_all() {
    if (is_visiting) return;  // A signal handler has interrupted us, and exits.
    const Visit visit;
    const std::lock_guard lock(mutex_);
    for (EmbeddedClient* client : std::exchange(clients_, {})) {
      client->shared_->stop();
      client->loop_.run(client->stop_in_haste());
    }
  }

  std::mutex mutex_;
  std::set<EmbeddedClient*> clients_;
};

EmbeddedClient::Visit::Visit() {
  pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, &cancel_state_);
  is_visiting = true;
}

EmbeddedClient::Visit::~Visit() {
  is_visiting = false;
  pthread_setcancelstate(cancel_state_, nullptr);
  errno = errno_;
}

Result<std::unique_ptr<EmbeddedClient>> EmbeddedClient::connect(const SessionSource& source) {
  const Result<Settings> settings = load_session(source, Role::client);
  if (!settings) return settings.error();
  auto client = std::make_unique<EmbeddedClient>();
  if (const Result<void> started = client->loop_.run(client->start(*settings)); !started) return started.error();
  client->shared_.emplace(client->loop_);
  Registry::get().add(client.get());
  return client;
}

Task<Result<void>> EmbeddedClient::start(Settings settings) {
  auto client = co_await RunningClient::start(loop_, settings);
  if (!client) co_return client.error();
  client_ = std::move(*client);
  const Result<SessionTerms> terms = co_await client_->starting_terms();
  if (!terms) co_return terms.error();
  front_.emplace(loop_, client_->proxy().files(), own_credential(), current_umask(), settings.client.read_only);
  client_->count_uncommitted([this] { return front_->uncommitted_bytes(); });
  co_return {};
}

Result<void> EmbeddedClient::disconnect(std::unique_ptr<EmbeddedClient> client) {
  if (!Registry::get().remove(client.get())) {
    std::ignore = client.release();  // Destroying it would harm the parent, or use libraries that have been torn down.
    return Error{ENOTCONN, "the session belongs to the parent of this process, or has ended as the process exits"};
  }
  client->shared_->stop();
  return client->loop_.run(client->drain_and_stop());
}

Task<Result<void>> EmbeddedClient::drain_and_stop() {
  const Result<void> closed = co_await front_->close_all();
  const Result<void> drained = co_await client_->drain();
  const Result<void> stopped = co_await client_->stop();
  if (!closed) co_return closed;
  co_return drained ? stopped : drained;
}

// An outage must not keep a process from exiting.
Task<void> EmbeddedClient::stop_in_haste() {
  const Result<void> closed = co_await with_deadline(loop_, front_->close_all(), "the server");
  if (!closed) log::error("files that were open at exit may lack writes: {}", closed.error().message);
  const Result<void> stopped = co_await client_->stop();
  if (!stopped) log::error("{}", stopped.error().message);
}

}  // namespace tailorfs
