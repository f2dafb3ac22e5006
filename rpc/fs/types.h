#pragma once

#include <algorithm>
#include <array>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string_view>
#include <tuple>

#include "common/async/runtime.h"
#include "rpc/fs/status.h"

namespace tailorfs {

// Names one file for as long as it exists. Opaque to all but the file system that made it.
class Handle {
 public:
  static constexpr size_t kMaxSize = 64;

  // Cut to kMaxSize.
  static Handle copy_of(std::string_view bytes) {
    Handle handle;
    handle.size_ = static_cast<uint8_t>(bytes.copy(handle.bytes_.data(), kMaxSize));
    return handle;
  }

  std::string_view view() const { return {bytes_.data(), size_}; }
  bool empty() const { return size_ == 0; }
  bool operator==(const Handle& other) const { return view() == other.view(); }
  auto operator<=>(const Handle& other) const { return view() <=> other.view(); }

 private:
  std::array<char, kMaxSize> bytes_{};
  uint8_t size_ = 0;
};

// Names one state of a file's content, or of a directory's names. Versions are equal or not; they have no order.
enum class Version : uint64_t { none = 0 };

// The proxy server's logical clock. It only grows, also across restarts.
enum class Timestamp : uint64_t { none = 0 };

// Lasts as long as a proxy client's cache folder.
enum class ClientId : uint64_t { none = 0 };

// What a client may do with a file without asking, until the session's model takes it back.
enum class Grant : uint8_t {
  none,
  read,
  write,  // It may delay changes to the content.
  all,    // And to the attributes and names.
};

struct ByteRange {
  uint64_t begin = 0;
  uint64_t end = 0;

  static constexpr ByteRange everything() { return {0, UINT64_MAX}; }
  // Cut where it would wrap round.
  static ByteRange at(uint64_t offset, uint64_t size) { return {offset, offset + std::min(size, UINT64_MAX - offset)}; }
  uint64_t size() const { return end - begin; }
  bool overlaps(const ByteRange& other) const { return begin < other.end && other.begin < end; }
  bool operator==(const ByteRange&) const = default;
};

enum class FileType : uint8_t { regular = 1, directory, block_device, character_device, symlink, socket, fifo };

// The bits of NFSv3's ACCESS.
namespace may {
constexpr uint32_t read = 1, lookup = 2, modify = 4, extend = 8, remove = 16, execute = 32, everything = 63;
}

struct Device {
  uint32_t major = 0;
  uint32_t minor = 0;

  static auto fields(auto& self) { return std::tie(self.major, self.minor); }
};

struct Attributes {
  FileType type = FileType::regular;
  uint32_t mode = 0;  // Without the type's bits.
  uint32_t links = 0;
  uint32_t uid = 0;
  uint32_t gid = 0;
  uint64_t size = 0;
  uint64_t used = 0;
  Device device;
  uint64_t fsid = 0;
  uint64_t file_id = 0;
  WallTime atime;
  WallTime mtime;
  WallTime ctime;

  // The proxy server adds the rest; origins leave it alone.
  Version version = Version::none;
  Timestamp seen = Timestamp::none;  // When this was true: of two sets, the later is right. None: do not cache.
  std::optional<uint32_t> access;    // What the caller may do. Only on the link, and never stored.
  Grant grant = Grant::none;         // Likewise.

  static auto fields(auto& self) {
    return std::tie(self.type, self.mode, self.links, self.uid, self.gid, self.size, self.used, self.device, self.fsid,
                    self.file_id, self.atime, self.mtime, self.ctime, self.version, self.seen);
  }
};

// What a change did to a file: NFSv3's weak cache consistency data.
struct Wcc {
  struct Before {
    uint64_t size = 0;
    WallTime mtime;
    WallTime ctime;
    Version version = Version::none;

    static Before of(const Attributes& file) { return {file.size, file.mtime, file.ctime, file.version}; }
    static auto fields(auto& self) { return std::tie(self.size, self.mtime, self.ctime, self.version); }
  };

  // From a proxy, `before` is exact: nothing else came between it and `after`.
  std::optional<Before> before;
  std::optional<Attributes> after;
};

struct NewTime {
  enum class How : uint8_t { keep, server_time, given };
  How how = How::keep;
  WallTime time;

  static auto fields(auto& self) { return std::tie(self.how, self.time); }
};

struct NewAttributes {
  std::optional<uint32_t> mode;
  std::optional<uint32_t> uid;
  std::optional<uint32_t> gid;
  std::optional<uint64_t> size;
  NewTime atime;
  NewTime mtime;

  static auto fields(auto& self) { return std::tie(self.mode, self.uid, self.gid, self.size, self.atime, self.mtime); }
};

// An AUTH_SYS identity.
struct Credential {
  static constexpr uint32_t kNobody = 65534;
  static constexpr size_t kMaxGroups = 16;

  uint32_t uid = kNobody;
  uint32_t gid = kNobody;
  uint32_t group_count = 0;
  std::array<uint32_t, kMaxGroups> group_slots{};

  std::span<const uint32_t> groups() const { return std::span(group_slots).first(group_count); }
  // Groups past the limit are dropped, as the kernel's client drops them.
  void add_group(uint32_t group) {
    if (group_count < kMaxGroups) group_slots.at(group_count++) = group;
  }
  bool in_group(uint32_t group) const { return gid == group || std::ranges::count(groups(), group) > 0; }
  bool operator==(const Credential&) const = default;

  static auto fields(auto& self) { return std::tie(self.uid, self.gid, self.group_count, self.group_slots); }
};

// The identity of this process.
Credential own_credential();

// Names a change, so that sending it again does not make it again.
struct RequestId {
  std::array<uint64_t, 2> words{};

  bool empty() const { return words[0] == 0 && words[1] == 0; }
  bool operator==(const RequestId&) const = default;
  static auto fields(auto& self) { return std::tie(self.words); }
};

// An application that waits overtakes work that is done ahead of it or behind it.
enum class Priority : uint8_t { foreground, background };

class Fence;

struct Caller {
  Credential credential;
  RequestId request;  // Left empty by callers that never resend.
  Priority priority = Priority::foreground;
  // Only inside the proxy client, from a front that knows of opens: see FileErrors.
  std::optional<uint64_t> errors_seen;
  // Likewise: the front can tell a sync from other calls, and this is none. See ClientFileSystem::syncs_at_origin.
  bool may_stay_unsynced = false;
  ClientId client = ClientId::none;  // Only inside the proxy server.
  Fence* fence = nullptr;            // Likewise: that of the call's connection.
};

}  // namespace tailorfs

template <>
struct std::hash<tailorfs::Handle> {
  size_t operator()(const tailorfs::Handle& handle) const { return std::hash<std::string_view>()(handle.view()); }
};

template <>
struct std::hash<tailorfs::RequestId> {
  size_t operator()(const tailorfs::RequestId& id) const { return id.words[0]; }
};
