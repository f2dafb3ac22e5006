#pragma once

#include <string>

#include "rpc/link/link.h"
#include "rpc/locks/lock.h"

// The calls with which clients share locks. A client only ever reports its whole state of a file, so a report that is
// repeated changes nothing, and the same call serves after a cut and after a restart of either end.
namespace tailorfs::link {

// One unbroken lease on locks. The server chooses it, and keeps it across its own restarts.
enum class Tenure : uint64_t { none = 0 };

// A client with locks renews its lease so often. The server adds two such periods to it, one for the time before a cut
// and one to connect again, so that locks outlast any cut that is shorter than the lease.
constexpr int kRenewalsInLease = 12;

// With the limits in lock.h, this lets all of a client's state fit one record.
constexpr size_t kMaxLockPath = 96;

struct LockReport {
  // Whether it excludes anybody.
  bool has_holdings() const { return right != 0 || is_leaving || !held.empty(); }

  Handle file;
  std::string path;  // Its end, for the server's status.
  LockSharing sharing = LockSharing::usual;
  // The client judges the file's requests by itself. This is the id of the request whose verdict brought that right.
  uint64_t right = 0;
  // It has given up locks or the right, and what was written under them is not at the origin yet. Nobody gets a lock.
  bool is_leaving = false;
  std::vector<Lock> held;
  std::vector<LockRequest> wanted;  // Those without a final verdict.
};

struct LockReply {
  // If this is not the caller's, its lease has lapsed. The server then takes each file with holdings to be leaving, and
  // nothing more. None answers a report that is not complete and came too late, which has changed nothing.
  Tenure tenure = Tenure::none;
  std::vector<Handle> taken;  // After a lapse: those files on which another client has holdings now.
};
// The first on each connection is complete, and no other follows before its reply. Verdicts come with VERDICTS.
struct LockArgs {
  using Reply = LockReply;
  static constexpr uint32_t kProcedure = 44;
  static constexpr Feature kNeeds = Feature::locks;
  Tenure tenure = Tenure::none;
  bool is_complete = false;  // The client has nothing on any other file.
  std::vector<LockReport> files;
};

struct LockNews {
  enum class Right : uint8_t { unchanged, given, recalled };

  Handle file;
  uint64_t request = 0;  // For a recall, the one that brought the right.
  LockVerdict verdict;
  Right right = Right::unchanged;
};
// From the server. What it says of a request that the client no longer has is void, the right included.
struct VerdictsArgs {
  using Reply = Empty;
  static constexpr uint32_t kProcedure = 67;
  static constexpr Feature kNeeds = Feature::locks;
  std::vector<LockNews> news;  // At most kHandlesPerMessage.
};

}  // namespace tailorfs::link
