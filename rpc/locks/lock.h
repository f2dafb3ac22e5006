#pragma once

#include <optional>

#include "rpc/fs/types.h"

// Programs' advisory locks, as both proxies see them. The numbers of the enums are part of the link protocol.
namespace tailorfs {

// As on Linux, the locks of `fcntl` and those of `flock` ignore each other.
enum class LockFamily : uint8_t { fcntl, flock };
// Each is stronger than the one before.
enum class LockMode : uint8_t { none, shared, exclusive };

// A process for a POSIX lock, and an open for the others. An owner's locks never conflict with each other.
struct LockOwner {
  ClientId client = ClientId::none;
  uint64_t id = 0;

  auto operator<=>(const LockOwner&) const = default;
};

// A lock that reaches this far is one "to the end of the file".
constexpr uint64_t kEndOfLocks = uint64_t{1} << 63;

struct Lock {
  LockOwner owner;
  LockFamily family = LockFamily::fcntl;
  LockMode mode = LockMode::none;
  ByteRange range{0, kEndOfLocks};
  uint32_t pid = 0;  // On the owner's machine. It is only shown.

  bool operator==(const Lock&) const = default;
};

// Which locks of different clients conflict, beside those that would on one machine. Each is stricter than the last.
enum class LockSharing : uint8_t {
  usual,
  one_writer,  // Any two exclusive ones, since each client would store the whole file.
  one_client,  // Any two, since the file stands for memory that its users share.
};

enum class LockAsk : uint8_t {
  test,     // As F_GETLK.
  attempt,  // As F_SETLK.
  wait,     // As F_SETLKW.
};

struct LockRequest {
  uint64_t id = 0;  // Unique within its client, and never zero.
  Lock lock;
  LockAsk ask = LockAsk::attempt;
};

struct LockVerdict {
  enum class Outcome : uint8_t { undecided, waiting, granted, refused, deadlock };

  bool is_final() const { return outcome >= Outcome::granted; }
  bool operator==(const LockVerdict&) const = default;

  Outcome outcome = Outcome::undecided;
  std::optional<Lock> obstacle;  // Unless it is undecided or granted.
};

// What one client's programs may have at once.
constexpr size_t kMostLocks = 16384;  // With the requests.
constexpr size_t kMostLockRequests = 1024;
constexpr size_t kMostLockedFiles = 4096;

}  // namespace tailorfs
