#pragma once

#include <memory>

#include "proxy-client/cache/trust.h"
#include "proxy-client/link/link.h"

namespace tailorfs {

// What a model asks of the rest of the client.
class Revocable {
 public:
  virtual ~Revocable() = default;
  // Both take effect before their first wait, and return once the kernel has forgotten too.
  virtual Task<void> revoke(link::RecallArgs files) = 0;
  virtual Task<void> revoke_all() = 0;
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

  // For how much longer what is cached of a file may be used without asking. Asking counts as a use.
  virtual Duration lifetime(const Handle& /*file*/, Trust& /*trust*/) { return {}; }
  virtual bool asks_on_open() const { return false; }
  // Whether files are read and written as whole local copies.
  virtual bool holds_whole_files() const { return false; }
  // Whether only a late poll keeps the cache from being used.
  virtual bool is_overdue() const { return false; }
  // What the model ever allows, and what it allows for a file whose lifetime has not run out.
  virtual Delay best_delay() const { return Delay::never; }
  virtual Delay delay(const Trust& /*trust*/) const { return best_delay(); }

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
