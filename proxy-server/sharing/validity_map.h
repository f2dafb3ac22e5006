#pragma once

#include <functional>
#include <map>

#include "common/base/lru.h"
#include "rpc/link/sharing.h"

namespace tailorfs {

// Which clients hold which blocks of the latest version of each file: C2Cfs's cache validity map, by block. It is soft
// state. A holder is only a hint, so an entry that is lost or too hopeful costs time, and never a wrong byte.
class ValidityMap {
 public:
  struct Hashes {
    link::Digest digest{};
    uint64_t checksum = 0;

    static Hashes of(std::string_view block);
  };
  struct Block {
    std::optional<Hashes> hashes;
    std::array<ClientId, link::kMostHolders> holders{};  // Unused places are none.
  };
  enum class Source : uint8_t { server, elsewhere };
  // A change of content, with the exact states before and after it.
  struct Commit {
    ClientId writer = ClientId::none;
    Wcc::Before before;
    Attributes after;
    std::optional<uint64_t> cut;
    std::vector<ByteRange> written;
    // How many blocks it may add to the map. A range may be mostly holes, and each block is a step.
    uint64_t most_new_blocks = UINT32_MAX;
  };

  // In blocks. The files that were used longest ago go first.
  ValidityMap(size_t capacity, std::function<bool(ClientId)> is_present)
      : capacity_(capacity), is_present_(std::move(is_present)), files_(capacity) {}

  // The pointer holds until the next change of the map.
  const Block* find(const Handle& file, Version version, uint64_t block);

  // A later `state` than the known one empties the file's map, and an earlier one is ignored. Other hashes than the
  // known ones leave the block without holders.
  void set_hashes(const Handle& file, const Attributes& state, uint64_t block, const Hashes& hashes);
  // The last client to be served by the server stays a holder. The other places go to the newest, and a
  // client that is absent is the first to lose one.
  void join(const Handle& file, const Attributes& state, uint64_t block, ClientId client, Source source);
  // The writer becomes the sole holder of what it held, if nobody else has committed since it got that. Otherwise the
  // map empties. Either way it holds the blocks that it has written in full.
  void commit(const Handle& file, const Commit& change);
  void erase(const Handle& file) { files_.erase(file); }

 private:
  struct Entry {
    Version version = Version::none;
    Timestamp committed = Timestamp::none;  // When that version was first seen.
    ClientId writer = ClientId::none;       // While set, it holds every block, nobody else does, and none has hashes.
    std::map<uint64_t, Block> blocks;
  };

  Block* block_for(const Handle& file, const Attributes& state, uint64_t block);
  Entry& keep(const Handle& file, Entry entry);

  size_t capacity_;
  std::function<bool(ClientId)> is_present_;
  Lru<Handle, Entry> files_;
};

}  // namespace tailorfs
