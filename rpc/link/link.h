#pragma once

#include <string_view>
#include <vector>

#include "rpc/fs/operations.h"
#include "rpc/link/session_terms.h"
#include "rpc/transport/features.h"

namespace tailorfs {
// The unit in which clients cache and share content.
constexpr uint64_t kBlockSize = 64 * KiB;
}  // namespace tailorfs

// The messages between the proxies, beside NFSv3's operations. wire/link1.x has their encoding.
namespace tailorfs::link {

constexpr uint32_t kProgram = 0x20746673;
constexpr uint32_t kVersion = 1;

constexpr size_t kHandlesPerMessage = 1024;
constexpr size_t kMaxDirtyFiles = 8192;
constexpr size_t kMaxRanges = 1024;

// A client keeps its calls within these, and the server reads that much and more. So calls that wait for a recall
// never keep out the replay, heartbeat or answer that would free them.
constexpr size_t kLeastCallBytes = 64 * KiB;
constexpr size_t kOperationBytes = 32 * MiB;
constexpr size_t kReplayBytes = 24 * MiB;
constexpr size_t kServerBytes = 64 * MiB;

// "GETATTR", "HELLO" and so on.
std::string_view procedure_name(uint32_t procedure);

struct Empty {};

struct HelloReply {
  Handle root;
  SessionTerms terms;
  Features features;
};
// The first call on a connection. No call from an earlier connection changes a file after one from this has used it.
struct HelloArgs {
  using Reply = HelloReply;
  static constexpr uint32_t kProcedure = 32;
  ClientId client = ClientId::none;  // None asks for the terms without joining.
  bool writes_back = false;
  std::string peer_address;  // Where it serves other clients, if it does.
  Features features;
  uint64_t start = 0;  // Differs at each start of the client. The first release leaves it zero.
};

struct GetinvReply {
  Timestamp timestamp = Timestamp::none;
  bool force_invalidate = false;
  bool poll_again = false;
  std::vector<Handle> files;
};
// Fetches invalidations. Under delegation it is also the heartbeat.
struct GetinvArgs {
  using Reply = GetinvReply;
  static constexpr uint32_t kProcedure = 33;
  Timestamp applied = Timestamp::none;  // From the last reply that the client has acted on.
  std::vector<Handle> renewals;
};

// The client has given up whatever an earlier run of the server granted, except for these files' delayed changes.
struct ReclaimArgs {
  using Reply = Empty;
  static constexpr uint32_t kProcedure = 34;
  std::vector<Handle> dirty_files;
  std::vector<Handle> held_files;  // Those that delayed changes of names or attributes touch.
};

// The client trusts nothing and has nothing delayed, so nobody need wait for its lease.
struct GoodbyeArgs {
  using Reply = Empty;
  static constexpr uint32_t kProcedure = 35;
};

// What a file with delayed changes looks like.
struct DirtyAttributes {
  uint64_t size = 0;
  WallTime mtime;
  WallTime ctime;
  Version version = Version::none;

  static auto fields(auto& self) { return std::tie(self.size, self.mtime, self.ctime, self.version); }
  void apply_to(Attributes& file) const {
    file.used = std::max(file.used, size);
    std::tie(file.size, file.mtime, file.ctime, file.version) = fields(*this);
  }
};

// Status::overtaken means that another writer came first, and nothing was done.
struct [[nodiscard]] ReplayReply : Reply {
  Wcc wcc;
  Verifier verifier{};
};
// Applies delayed changes to one file, in the order of these members.
struct ReplayArgs {
  using Reply = ReplayReply;
  static constexpr uint32_t kProcedure = 36;
  struct Resize {
    uint64_t cut = 0;  // Everything from here on is gone.
    uint64_t size = 0;
  };
  struct Extent {
    uint64_t offset = 0;
    Bytes data;
  };

  Handle file;
  // The state that the changes were made on. Without it they merge with those of other writers.
  std::optional<Wcc::Before> base;
  std::optional<Resize> resize;
  std::vector<Extent> extents;
  std::optional<DirtyAttributes> finish;  // The times that the application saw, for the file to keep.
  bool commit = false;
};

// What a bulk call may carry.
constexpr size_t kMostInBulk = 1024;

struct [[nodiscard]] TreeReply : Reply {
  struct Page {
    ReaddirArgs args;
    ReaddirReply reply;
  };
  std::vector<Page> pages;
};
// Lists directories as READDIRPLUS does, each from its cookie, and then those below them, for about `max_bytes` in all.
// The first always gets a page. Whatever its priority, it waits for no client with delayed changes.
struct TreeArgs {
  using Reply = TreeReply;
  static constexpr uint32_t kProcedure = 37;
  std::vector<ReaddirArgs> directories;
  uint32_t max_bytes = 0;  // At most kMaxTransfer.
  bool descends = true;

  size_t bytes() const { return std::min(max_bytes, kMaxTransfer); }
};

struct [[nodiscard]] FetchReply : Reply {
  std::vector<ReadReply> reads;  // One for each that was asked.
};
// Many READs, of at most kMaxTransfer in all.
struct FetchArgs {
  using Reply = FetchReply;
  static constexpr uint32_t kProcedure = 38;
  std::vector<ReadArgs> reads;

  size_t bytes() const {
    size_t total = 0;
    for (const ReadArgs& read : reads) total += read.count;
    return total;
  }
};

// From the server: stop trusting these files, and stop delaying changes to them.
struct RecallArgs {
  using Reply = Empty;
  static constexpr uint32_t kProcedure = 64;
  std::vector<Handle> changed;
  std::vector<Handle> removed;  // By a client of the session, so their delayed changes are void.
};

struct FlushReply {
  Status status = Status::ok;
  std::optional<DirtyAttributes> attributes;  // None: the file is clean, and the delegation is returned.
  std::vector<ByteRange> unflushed;           // After a flush. It may cover more than is dirty.
};
// From the server, to a client that may have delayed changes to the file.
struct FlushArgs {
  using Reply = FlushReply;
  static constexpr uint32_t kProcedure = 65;
  Handle file;
  // Recalls the delegation, and asks for at least this much at once. Without it, only the attributes are wanted.
  // Either way, the changes to the file's names and attributes are flushed first.
  std::optional<ByteRange> wanted;
};

}  // namespace tailorfs::link
