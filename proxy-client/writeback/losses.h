#pragma once

#include "common/base/lru.h"
#include "common/storage/disk.h"
#include "rpc/link/link.h"

namespace tailorfs {

// The files whose delayed changes have become conflicts. What their writer sends next belongs to the lost version, and
// must not land on the one that won. NFS knows no opens, so a file refuses changes until a writer has been told and
// has had a moment to stop; a change that began before then fails however long it waits.
//
// An NFS mount outlives its client, so each refusal is also an empty file in the folder "fences", named by the handle.
// That stays until the kernel can hold no unstable write of the lost version, which it would send again after a
// restart.
class Losses {
 public:
  static constexpr std::string_view kFolder = "fences";

  // Takes over the refusals of the last run.
  Losses(Runtime& runtime, Disk& disk);
  // For a folder that no client uses, and whose mount has ended.
  static void forget_all(Disk& disk);

  // The file refuses at once, even if that cannot be made durable. `is_of_last_run` is about the lost changes.
  Task<Result<void>> add(Handle file, bool is_of_last_run);
  void erase(const Handle& file);

  bool empty() const { return fences_.size() == 0; }
  // Whether it would refuse any call that began now.
  bool has(const Handle& file);
  bool refuses(const Handle& file, Instant began);
  // The same, for a caller that will now be told.
  bool tell(const Handle& file, Instant began);
  bool tell_commit(const Handle& file, Instant began);

 private:
  struct Fence {
    Instant until = Instant::max();
    // The verifier has changed since the lost writes. A COMMIT that succeeds brings them again; one that fails ends
    // them.
    bool refuses_next_commit = false;
    std::unique_ptr<Timer> unsaving;
  };

  void unsave_after(Duration delay, const Handle& file, Fence& fence);

  Runtime& runtime_;
  Disk& disk_;
  Lru<Handle, Fence> fences_{link::kMaxDirtyFiles};
};

}  // namespace tailorfs
