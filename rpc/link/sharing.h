#pragma once

#include "common/net/network.h"
#include "rpc/link/link_codec.h"

// The messages by which clients supply each other with blocks. The server says which bytes are right, and who has them.
namespace tailorfs::link {

// Nobody can make two blocks with one digest.
using Digest = std::array<uint64_t, 4>;
Digest block_digest(std::string_view block);

constexpr size_t kMostHolders = 4;  // For each block.
constexpr size_t kMostAvoided = 32;
constexpr size_t kMostSought = 8 * MiB;
constexpr size_t kBlocksPerRun = kMaxTransfer / kBlockSize;

struct [[nodiscard]] SeekReply : Reply {
  // With neither data nor a digest, there was no room for it.
  struct Block {
    Bytes data;
    std::optional<Digest> digest;
    std::vector<uint32_t> holders;  // Places in `peers`.
  };
  struct Run {
    FileReply file;
    std::vector<Block> blocks;  // None if the caller may not read them, or the file has another version.
  };

  std::vector<Run> runs;  // One for each that was asked.
  std::vector<Address> peers;
};
// Many READs, in whose reply a digest and its holders stand for each block that need not cross the link.
struct SeekArgs {
  using Reply = SeekReply;
  static constexpr uint32_t kProcedure = 56;
  enum class Want : uint8_t {
    nearest,     // The digest if a peer has the block, and else the data.
    first_hand,  // Likewise, but only the last peer that got it from the server counts. The others have failed.
    data,
  };
  struct Run {
    ReadArgs read;  // Whole blocks, of at most kMaxTransfer.
    Version version = Version::none;
    Want want = Want::nearest;
    // The `hash64` of what the caller has of each block from an older version, or zero. It may end early. A block
    // with that checksum is answered with its digest alone, whatever is wanted.
    std::vector<uint64_t> older;
  };

  std::vector<Run> runs;
  uint32_t room = 0;             // For data. At most kMaxTransfer.
  std::vector<Address> avoided;  // Peers that do not count as holders.

  size_t bytes() const { return std::min(room, kMaxTransfer); }
};

struct BlockReply {
  Bytes data;              // None if the peer lacks the block.
  bool is_coming = false;  // It has asked the server for it.
};
// From one client to another.
struct BlockArgs {
  using Reply = BlockReply;
  static constexpr uint32_t kProcedure = 80;
  static constexpr Duration kLongestWait = 10s;
  Handle file;
  Version version = Version::none;
  uint64_t block = 0;
  uint32_t length = 0;
  bool waits = false;  // For a block that is coming.
};

}  // namespace tailorfs::link
