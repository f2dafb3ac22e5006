#pragma once

#include <string>
#include <vector>

#include "common/base/bytes.h"
#include "rpc/fs/types.h"

// The arguments and replies of NFSv3 (RFC 1813) as plain values. Procedures that differ only in the kind of file
// share one operation. Each Args names its Reply.
namespace tailorfs {

// The most that one READ, WRITE or READDIR carries.
constexpr uint32_t kMaxTransfer = 1 * MiB;
constexpr size_t kMaxNameLength = 255;
constexpr size_t kMaxPathLength = 4096;

// A file that a change touched, though NFSv3's reply does not mention it: the one renamed, removed or replaced.
struct SideEffect {
  Handle file;
  std::optional<Attributes> attributes;
  bool gone = false;  // It lost its last name.
};

struct [[nodiscard]] Reply {
  Status status = Status::ok;
  std::vector<SideEffect> side_effects;  // Only from proxies.

  bool ok() const { return status == Status::ok; }
};

template <class R>
R failure(Status status) {
  R reply;
  reply.status = status;
  return reply;
}

// A reply about one file. Proxies always give its attributes on success; origins may leave them out, except for
// GETATTR.
struct [[nodiscard]] FileReply : Reply {
  std::optional<Attributes> attributes;
};

struct GetattrArgs {
  using Reply = FileReply;
  Handle file;
};

struct [[nodiscard]] SetattrReply : Reply {
  Wcc wcc;
};
struct SetattrArgs {
  using Reply = SetattrReply;
  Handle file;
  NewAttributes changes;
  std::optional<WallTime> guard;  // The ctime that the file must have.
};

struct [[nodiscard]] LookupReply : Reply {
  Handle file;
  std::optional<Attributes> attributes;
  std::optional<Attributes> directory_attributes;
};
struct LookupArgs {
  using Reply = LookupReply;
  Handle directory;
  std::string name;
};

struct [[nodiscard]] AccessReply : FileReply {
  uint32_t granted = 0;
};
struct AccessArgs {
  using Reply = AccessReply;
  Handle file;
  uint32_t wanted = may::everything;
};

struct [[nodiscard]] ReadlinkReply : FileReply {
  std::string target;
};
struct ReadlinkArgs {
  using Reply = ReadlinkReply;
  Handle file;
};

// Every FileSystem of ours reads all that was asked for, up to kMaxTransfer, unless the file ends first.
struct [[nodiscard]] ReadReply : FileReply {
  Bytes data;
  bool eof = false;
};
struct ReadArgs {
  using Reply = ReadReply;
  Handle file;
  uint64_t offset = 0;
  uint32_t count = 0;
};

enum class Stability : uint8_t { unstable, data_sync, file_sync };

// Unstable data is safe once a COMMIT answers with the verifier that its WRITE answered with.
enum class Verifier : uint64_t {};

struct [[nodiscard]] WriteReply : Reply {
  Wcc wcc;
  uint32_t count = 0;  // May be short, but is never zero for data that is not empty.
  Stability stability = Stability::unstable;
  Verifier verifier{};
};
struct WriteArgs {
  using Reply = WriteReply;
  Handle file;
  uint64_t offset = 0;
  Stability stability = Stability::unstable;
  Bytes data;
};

enum class CreateMode : uint8_t { unchecked, guarded, exclusive };

struct [[nodiscard]] CreateReply : Reply {
  std::optional<Handle> file;  // Origins may leave it out.
  std::optional<Attributes> attributes;
  Wcc directory_wcc;
  // Only from the proxy server: an unchecked CREATE found the file, and left its size for the client to set.
  bool existed = false;
  // The permission bits that the directory's default ACL allows, if it has one and the origin can tell.
  std::optional<uint32_t> default_acl;
};
// CREATE, MKDIR, SYMLINK and MKNOD.
struct CreateArgs {
  using Reply = CreateReply;
  Handle directory;
  std::string name;
  FileType type = FileType::regular;
  NewAttributes attributes;               // Not with CreateMode::exclusive.
  CreateMode mode = CreateMode::guarded;  // For a regular file.
  Verifier verifier{};                    // For CreateMode::exclusive.
  std::string target;                     // For a symlink.
  Device device;                          // For a device.
  // What the program's umask took from the mode. A default ACL counts in place of the umask, and so may give it back.
  uint32_t masked_bits = 0;

  bool is_exclusive() const { return type == FileType::regular && mode == CreateMode::exclusive; }
  void set_mode(uint32_t wanted, uint32_t umask) {
    attributes.mode = wanted & ~umask;
    masked_bits = wanted & umask;
  }
};

struct [[nodiscard]] RemoveReply : Reply {
  Wcc directory_wcc;
};
// REMOVE and RMDIR.
struct RemoveArgs {
  using Reply = RemoveReply;
  Handle directory;
  std::string name;
  bool is_directory = false;
};

struct [[nodiscard]] RenameReply : Reply {
  Wcc from_wcc;
  Wcc to_wcc;
};
struct RenameArgs {
  using Reply = RenameReply;
  Handle from_directory;
  std::string from_name;
  Handle to_directory;
  std::string to_name;
};

struct [[nodiscard]] LinkReply : FileReply {
  Wcc directory_wcc;
};
struct LinkArgs {
  using Reply = LinkReply;
  Handle file;
  Handle directory;
  std::string name;
};

struct DirectoryEntry {
  std::string name;
  uint64_t file_id = 0;
  uint64_t cookie = 0;  // Listing from it gives the entries after this one.
  // Only with `plus`, and even then either may be missing.
  std::optional<Handle> file;
  std::optional<Attributes> attributes;
};
// Includes "." and "..".
struct [[nodiscard]] ReaddirReply : FileReply {
  Verifier verifier{};
  std::vector<DirectoryEntry> entries;
  bool eof = false;
};
// READDIR and READDIRPLUS.
struct ReaddirArgs {
  using Reply = ReaddirReply;
  Handle directory;
  uint64_t cookie = 0;
  Verifier verifier{};
  uint32_t max_bytes = kMaxTransfer;  // Of the reply in NFSv3's encoding; see ListingBudget.
  bool plus = false;
};

struct [[nodiscard]] FsstatReply : FileReply {
  uint64_t total_bytes = 0;
  uint64_t free_bytes = 0;
  uint64_t available_bytes = 0;
  uint64_t total_files = 0;
  uint64_t free_files = 0;
  uint64_t available_files = 0;
};
struct FsstatArgs {
  using Reply = FsstatReply;
  Handle file;
};

struct [[nodiscard]] FsinfoReply : FileReply {
  static constexpr uint32_t kHardLinks = 1, kSymlinks = 2, kHomogeneous = 8, kCanSetTime = 16;

  uint32_t max_read = kMaxTransfer;
  uint32_t preferred_read = kMaxTransfer;
  uint32_t max_write = kMaxTransfer;
  uint32_t preferred_write = kMaxTransfer;
  uint32_t preferred_readdir = 64 * KiB;
  uint64_t max_file_size = INT64_MAX;
  WallTime time_resolution{1ns};
  uint32_t properties = kHardLinks | kSymlinks | kHomogeneous | kCanSetTime;
};
struct FsinfoArgs {
  using Reply = FsinfoReply;
  Handle file;
};

struct [[nodiscard]] PathconfReply : FileReply {
  uint32_t max_links = 0;
  uint32_t max_name = kMaxNameLength;
  bool refuses_long_names = true;
  bool chown_restricted = true;
  bool case_insensitive = false;
  bool case_preserving = true;
};
struct PathconfArgs {
  using Reply = PathconfReply;
  Handle file;
};

struct [[nodiscard]] CommitReply : Reply {
  Wcc wcc;
  Verifier verifier{};
};
// A count of zero reaches to the end of the file.
struct CommitArgs {
  using Reply = CommitReply;
  Handle file;
  uint64_t offset = 0;
  uint32_t count = 0;
};

}  // namespace tailorfs

// Expands X for the arguments of every operation.
// clang-format off
#define TAILORFS_OPERATIONS(X)                                                                            \
  X(GetattrArgs) X(SetattrArgs) X(LookupArgs) X(AccessArgs) X(ReadlinkArgs) X(ReadArgs) X(WriteArgs)      \
  X(CreateArgs) X(RemoveArgs) X(RenameArgs) X(LinkArgs) X(ReaddirArgs) X(FsstatArgs) X(FsinfoArgs)        \
  X(PathconfArgs) X(CommitArgs)
// clang-format on
