#pragma once

#include <memory>

#include "common/async/expiring.h"
#include "proxy-server/export/inspector.h"

namespace tailorfs {

// Lists directories in the order of rpc/fs/listing.h. That needs the whole directory, so recent ones are kept.
class Listings {
 public:
  Listings(Runtime& runtime, Handles& origin, Inspector& inspector)
      : origin_(origin), inspector_(inspector), snapshots_(runtime, kTimeKept, kNamesKept) {}

  Task<ReaddirReply> list(Caller caller, ReaddirArgs args);

 private:
  struct Name {
    uint64_t cookie;
    uint64_t file_id;
    std::string name;
    std::string handle;  // Empty if the origin gave none.
  };
  struct Snapshot {
    Status status = Status::ok;
    std::vector<Name> names;
  };
  struct Kept {
    Version version;
    WallTime ctime;  // It stands for the directory's permissions.
    std::shared_ptr<const Snapshot> snapshot;
  };
  static constexpr size_t kNamesKept = 200'000;
  static constexpr Duration kTimeKept = 2min;

  Task<std::shared_ptr<const Snapshot>> snapshot(Caller caller, Handle directory, Inspector::AttrResult* sight);
  Task<Snapshot> read_whole(Caller caller, Handle directory);
  Task<void> describe_entries(Caller caller, Handle directory, ReaddirReply* reply, size_t* next);

  Handles& origin_;
  Inspector& inspector_;
  Expiring<std::string, Kept> snapshots_;  // The latest, by directory and credential.
};

}  // namespace tailorfs
