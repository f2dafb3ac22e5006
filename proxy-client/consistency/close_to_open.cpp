// Close-to-open: every open asks the server. Between opens, what it said holds for a moment, as in NFS itself.
#include "proxy-client/consistency/consistency.h"

namespace tailorfs {
namespace {

constexpr Duration kLifetime = 3s;

class CloseToOpen final : public ClientConsistency {
 public:
  explicit CloseToOpen(Runtime& runtime) : runtime_(runtime) {}

  Duration lifetime(const Handle& /*file*/, Trust& trust) override { return trust.since + kLifetime - runtime_.now(); }
  bool asks_on_open() const override { return true; }

 private:
  Runtime& runtime_;
};

}  // namespace

std::unique_ptr<ClientConsistency> make_close_to_open(const ClientModelContext& context) {
  return std::make_unique<CloseToOpen>(context.runtime);
}

}  // namespace tailorfs
