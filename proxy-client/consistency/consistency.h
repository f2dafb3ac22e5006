#pragma once

#include <memory>

#include "proxy-client/cache/trust.h"
#include "proxy-client/link/link.h"

namespace tailorfs {

// The cache, as a consistency model sees it. To revoke a file is to stop trusting what is cached of it.
class Revocable {
 public:
  virtual ~Revocable() = default;
  // Both take effect before their first wait, and return once the kernel has forgotten too.
  virtual Task<void> revoke(link::RecallArgs files) = 0;
  virtual Task<void> revoke_all() = 0;
  // The files with delayed changes, which the client names to the server on each new connection.
  virtual link::ReclaimArgs claims() const = 0;
};

// The client's half of a consistency model. The defaults allow nothing.
class ClientConsistency {
 public:
  // How a change may be delayed.
  enum class Delay : uint8_t {
    never,
    merging,    // Others may write too, and the last bytes to arrive win.
    exclusive,  // Nobody else may write.
  };

  virtual ~ClientConsistency() = default;

  // For how much longer what is cached of a file may be used without asking the server. The call counts as a use of the
  // file, which may renew its delegation and so change `trust`.
  virtual Duration lifetime(const Handle& /*file*/, Trust& /*trust*/) { return {}; }
  virtual bool asks_on_open() const { return false; }
  // Whether files are read and written as whole local copies.
  virtual bool holds_whole_files() const { return false; }
  // Whether the cache is unusable only because a poll or heartbeat is late, so that waiting for that is worthwhile.
  virtual bool is_overdue() const { return false; }
  // Whether the cache has heard of all that the server had at that time, where the model promises that between opens.
  // If not, it soon will, and Link::polled then says so.
  virtual bool catch_up_to(Instant /*time*/) { return true; }
  // `best_delay` is the most that the model allows for any file. `delay` is what it allows now, for a file whose
  // `lifetime` has not run out.
  virtual Delay best_delay() const { return Delay::never; }
  virtual Delay delay(Grant /*grant*/) const { return best_delay(); }

  // See Link::Member.
  virtual Task<void> join(std::shared_ptr<Channel> channel);
  virtual Task<void> stay(std::shared_ptr<Channel> channel);
};

// All of it outlives the model.
struct ClientModelContext {
  Runtime& runtime;
  Link& link;
  Revocable& cache;
};

std::unique_ptr<ClientConsistency> make_client_model(const ClientModelContext& context, const SessionTerms& terms);
std::unique_ptr<ClientConsistency> make_close_to_open(const ClientModelContext& context);
std::unique_ptr<ClientConsistency> make_whole_file(const ClientModelContext& context);
std::unique_ptr<ClientConsistency> make_polling(const ClientModelContext& context, const PollingTerms& terms);
std::unique_ptr<ClientConsistency> make_delegation(const ClientModelContext& context, const DelegationTerms& terms);

}  // namespace tailorfs
