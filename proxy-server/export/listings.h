#pragma once

#include <memory>

#include "common/async/expiring.h"
#include "proxy-server/export/folder_changes.h"
#include "proxy-server/export/inspector.h"

namespace tailorfs {

// Lists directories in the order of rpc/fs/listing.h. That needs the whole directory, so recent ones are kept, and
// follow the changes that the session makes.
class Listings {
 public:
  Listings(Runtime& runtime, Handles& origin, Inspector& inspector, FolderChanges& changes)
      : origin_(origin), inspector_(inspector), changes_(changes), snapshots_(runtime, kTimeKept, kNamesKept) {}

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
    std::shared_ptr<Snapshot> snapshot;
  };
  static constexpr size_t kNamesKept = 200'000;
  static constexpr Duration kTimeKept = 2min;

  Task<std::shared_ptr<const Snapshot>> snapshot(Caller caller, Handle directory, Inspector::AttrResult* sight);
  bool bring_up_to_date(const Handle& directory, Kept& kept, const Attributes& now);
  static void put_in_order(std::vector<Name>& names, size_t sorted);
  Task<Snapshot> read_whole(Caller caller, Handle directory);
  Task<void> describe_entries(Caller caller, Handle directory, ReaddirReply* reply, size_t* next);

  Handles& origin_;
  Inspector& inspector_;
  FolderChanges& changes_;
  Expiring<std::string, Kept> snapshots_;  // The latest, by directory and credential.
};

}  // namespace tailorfs
