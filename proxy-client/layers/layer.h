#pragma once

#include "proxy-client/api/client_file_system.h"

namespace tailorfs {

// A ClientFileSystem on top of another, to which it passes on whatever it does not override. It must do so itself for
// the operations.
class Layer : public ClientFileSystem {
 public:
  Task<Handle> root() override { return below().root(); }
  Duration lifetime(const Handle& file) override { return below().lifetime(file); }
  void attach(KernelCache* kernel) override { below().attach(kernel); }
  FileErrors& errors() override { return below().errors(); }
  void note_lost_write(const Handle& file, Status why) override { below().note_lost_write(file, why); }
  bool syncs_at_origin() const override { return below().syncs_at_origin(); }
  ClientLocks* locks() override { return below().locks(); }
  bool opens_copies() const override { return below().opens_copies(); }
  Task<OpenedCopy> open_copy(Caller caller, Handle file, bool truncates) override {
    return below().open_copy(caller, file, truncates);
  }

 private:
  virtual ClientFileSystem& below() const = 0;
};

}  // namespace tailorfs
