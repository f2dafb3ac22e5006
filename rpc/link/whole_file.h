#pragma once

#include "common/base/hash.h"
#include "rpc/link/link.h"

// The link's messages that change or read a file as a whole.
namespace tailorfs::link {

// A WRITE at this offset appends: all of its data or none, exactly once, and stable.
constexpr uint64_t kEndOfFile = UINT64_MAX;

// Stores go by blocks of this size. A block's data may be short or empty, and zeros follow it.
constexpr uint64_t kStoreBlock = 64 * KiB;
constexpr size_t kBlocksPerCall = kMaxTransfer / kStoreBlock;
constexpr size_t kDigestsPerCall = 256;
constexpr size_t kDigestSize = 32;
constexpr uint32_t kSnapshotStep = 256 * KiB;  // The most that one call reads.

// Names a file that the proxy server keeps for a while on its own disk. The client chooses it.
enum class StagingId : uint64_t { none = 0 };

struct Blocks {
  std::vector<ReplayArgs::Extent> blocks;

  size_t bytes() const {
    size_t total = 0;
    for (const ReplayArgs::Extent& block : blocks) total += block.data.size();
    return total;
  }
};

// Leaves blocks with the server for a STORE.
struct StageArgs : Blocks {
  using Reply = tailorfs::Reply;
  static constexpr uint32_t kProcedure = 48;
  StagingId staging = StagingId::none;
};

// Replaces a file's content in one step, exactly once. The blocks are either in the call or staged.
// After Status::base_gone, staging_gone and overtaken (the guard has failed), nothing has been done.
struct StoreArgs : Blocks {
  using Reply = SetattrReply;
  static constexpr uint32_t kProcedure = 49;
  Handle file;
  StagingId staging = StagingId::none;
  uint64_t staged_blocks = 0;
  uint64_t size = 0;
  WallTime mtime;
  Version base = Version::none;      // Has the blocks that are not sent. Without it they are zeros.
  std::optional<Wcc::Before> guard;  // The state that the file must still have, by version or by size and mtime.
};

struct [[nodiscard]] DataReply : FileReply {
  Bytes data;
};

// Gives the `digest_of` each of these blocks, in a row.
struct DigestArgs {
  using Reply = DataReply;
  static constexpr uint32_t kProcedure = 50;
  Handle file;
  std::vector<uint64_t> offsets;
};

// Reads the file as it was at the first call that named `staging`. A count of zero ends that.
struct SnapshotArgs {
  using Reply = DataReply;
  static constexpr uint32_t kProcedure = 51;
  Handle file;
  StagingId staging = StagingId::none;
  uint64_t offset = 0;
  uint32_t count = 0;

  size_t bytes() const { return count; }
};

inline std::string_view without_final_zeros(std::string_view block) {
  return block.substr(0, block.find_last_not_of('\0') + 1);
}

inline std::string digest_of(std::string_view block) { return keyed_hash("block", without_final_zeros(block)); }

}  // namespace tailorfs::link

// Expands X for the arguments of each of these calls.
#define TAILORFS_WHOLE_FILE_CALLS(X) X(link::StageArgs) X(link::StoreArgs) X(link::DigestArgs) X(link::SnapshotArgs)
