// Close-to-open: every open asks the server. Between opens, what it said holds for a moment, as in NFS itself.
// Whole-file is the same, with whole copies on top.
#include "proxy-client/consistency/consistency.h"

namespace tailorfs {
namespace {

constexpr Duration kLifetime = 3s;

class CloseToOpen : public ClientConsistency {
 public:
  explicit CloseToOpen(Runtime& runtime) : runtime_(runtime) {}

  Duration lifetime(const Handle& /*file*/, Trust& trust) override { return trust.since + kLifetime - runtime_.now(); }
  bool asks_on_open() const override { return true; }

 private:
  Runtime& runtime_;
};

class WholeFile final : public CloseToOpen {
 public:
  using CloseToOpen::CloseToOpen;
  bool holds_whole_files() const override { return true; }
};

}  // namespace

std::unique_ptr<ClientConsistency> make_whole_file(const ClientModelContext& context) {
  return std::make_unique<WholeFile>(context.runtime);
}

std::unique_ptr<ClientConsistency> make_close_to_open(const ClientModelContext& context) {
  return std::make_unique<CloseToOpen>(context.runtime);
}

}  // namespace tailorfs
