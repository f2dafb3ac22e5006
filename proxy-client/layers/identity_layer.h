#pragma once

#include "common/storage/key_value_store.h"
#include "proxy-client/api/client_options.h"
#include "proxy-client/layers/layer.h"
#include "proxy-client/link/outage_watch.h"

namespace tailorfs {

// Applies the server's `identity` and `read_only` to each call. The server enforces both, but with them applied here
// the layers below decide as the server will, and never delay a change that it would refuse. It applies
// the client's own `read_only` too.
//
// A call therefore waits until the server has given its terms. Under `offline: read` the terms of an earlier run will
// do for a call that only reads, and such a call starts again if the server goes away while it waits.
class IdentityLayer final : public FileSystemOf<IdentityLayer, Layer> {
 public:
  struct Parts {
    Runtime& runtime;
    Link& link;
    KeyValueStore& store;
    ClientFileSystem& files;
  };

  IdentityLayer(Parts parts, Offline offline, bool read_only);

  // Call it with each answer to HELLO.
  void welcome(const link::HelloReply& welcome);
  // The top of the export, as the server last gave it.
  std::optional<Handle> last_root() const;
  // Whether the cache should answer without asking the server.
  bool is_offline() const { return outages_ && outages_->is_away(); }
  // Null unless it reads offline.
  OutageWatch* outages() { return outages_.get(); }
  // Waits until the session's terms are known.
  Task<Credential> identity_of(Credential caller);
  void report(ClientStatus& status) const;

  Task<Handle> root() override;
  Task<FileReply> getattr(Caller caller, Handle file, Use use) override;
  Task<LookupReply> lookup(Caller caller, LookupArgs args, Use use) override;
  Task<OpenedCopy> open_copy(Caller caller, Handle file, bool truncates) override;

  // An exception below ends here, and fails only this call.
  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args, Use use = Use::open);

 private:
  ClientFileSystem& below() const override { return parts_.files; }

  // What the server last answered to HELLO. It is stored, so that a client can start without the server.
  struct LastWelcome {
    Handle root;
    Model model = Model::close_to_open;
    Identity identity;
    bool read_only = false;

    static auto fields(auto& self) { return std::tie(self.root, self.model, self.identity, self.read_only); }
  };

  bool refuses_changes() const { return is_read_only_ || last_.value().read_only; }
  Task<Handle> find_root();
  template <class Args>
  Task<typename Args::Reply> attempt(Caller caller, Args args, Use use);
  template <class Args>
  Task<typename Args::Reply> admit(Caller caller, Args args, Use use);
  template <class Args>
  Task<typename Args::Reply> pass_on(Caller caller, Args args, Use use);

  Parts parts_;
  bool is_read_only_;
  std::unique_ptr<OutageWatch> outages_;  // Only for Offline::read.
  std::optional<LastWelcome> last_;
  bool welcomed_ = false;  // In this run.
};

}  // namespace tailorfs
