#pragma once

#include "proxy-server/export/export_parts.h"
#include "proxy-server/stores/stagings.h"

namespace tailorfs {

// Reads many parts of a file as they are at one moment: as digests, or from a copy on the server's disk.
class Snapshots {
 public:
  Snapshots(Runtime& runtime, const ExportParts& parts, Stagings& stagings)
      : runtime_(runtime), parts_(parts), stagings_(stagings) {}

  Task<link::DataReply> serve(Caller caller, link::DigestArgs args);
  Task<link::DataReply> serve(Caller caller, link::SnapshotArgs args);

 private:
  Task<Status> take(Caller caller, Handle file, Stagings::Key key);

  Runtime& runtime_;
  const ExportParts parts_;
  Stagings& stagings_;
  KeyedLocks<uint64_t> taking_;
};

}  // namespace tailorfs
