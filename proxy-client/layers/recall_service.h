#pragma once

#include "proxy-client/api/client_file_system.h"
#include "proxy-client/pending/names/name_flusher.h"

namespace tailorfs {

// Gives up what this client holds of files, when the server or the model asks: the trust in its cache, what the kernel
// keeps, and the delay of their changes.
class RecallService final : public Revocable {
 public:
  struct Parts {
    MetadataCache& metadata;
    Journal& journal;
    DirtyFiles& dirty;
    DataFlusher& flusher;
    NameLog& name_log;
    NameFlusher& name_flusher;
  };

  explicit RecallService(Parts parts) : parts_(parts) {}

  // Null detaches.
  void attach(KernelCache* kernel) { kernel_ = kernel; }
  Task<void> forget_in_kernel();

  Task<void> revoke(link::RecallArgs files) override;
  Task<void> revoke_all() override;
  link::ReclaimArgs claims() const override;

  // The server's calls.
  Task<link::Empty> serve(link::RecallArgs args);
  Task<link::FlushReply> serve(link::FlushArgs args);
  uint64_t recalls() const { return recalls_; }

 private:
  Parts parts_;
  KernelCache* kernel_ = nullptr;
  uint64_t recalls_ = 0;
};

}  // namespace tailorfs
