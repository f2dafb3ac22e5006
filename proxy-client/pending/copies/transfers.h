#pragma once

#include "proxy-client/api/client_file_system.h"
#include "proxy-client/cache/remote.h"
#include "proxy-client/pending/copies/copy.h"

namespace tailorfs {

// Moves whole files across the link.
class Transfers {
 public:
  Transfers(Runtime& runtime, FileSystem& cache, Remote& remote, Window& upstream)
      : runtime_(runtime), cache_(cache), remote_(remote), upstream_(upstream) {}

  struct Fetched {
    Handle file;
    Attributes known;
    Content content;
  };

  // Fills `copy` with one version: the one that it knows of, or a later one.
  Task<Status> fetch(Caller caller, Fetched* copy, Slots* slots);
  // Sends the blocks in which `snapshot` differs from what the server has, and stores it. If nobody waits for that, it
  // gives way to whoever has changed the file since the copy was made.
  Task<SetattrReply> store(const Copy* copy, const CopySnapshot* snapshot);

 private:
  struct Delta {
    Version base = Version::none;
    std::vector<uint64_t> offsets;
  };

  // Both give Status::version_changed if the version changes under them.
  Task<Status> fetch_through_cache(Caller caller, Fetched* copy, Slots* slots);
  Task<Status> fetch_snapshot(Caller caller, Fetched* copy, Slots* slots);

  Task<Delta> delta_from_base(const Copy* copy, const CopySnapshot* snapshot);
  Task<Delta> delta_from_server(const Copy* copy, const CopySnapshot* snapshot);
  Task<std::optional<Attributes>> drop_equal(const Copy* copy, const CopySnapshot* snapshot,
                                             std::vector<uint64_t>* offsets);
  Task<Status> read_blocks(const CopySnapshot* snapshot, std::span<const uint64_t> offsets, link::Blocks* into);
  Task<Status> stage(const CopySnapshot* snapshot, link::StagingId staging, std::vector<uint64_t> offsets);
  Task<void> stage_some(Caller caller, link::StageArgs args, Window::Slot slot, Status* outcome);

  Runtime& runtime_;
  FileSystem& cache_;
  Remote& remote_;
  Window& upstream_;
  Semaphore stagings_{8};  // The server keeps only so many.
};

}  // namespace tailorfs
