#pragma once

#include "proxy-server/export/attribute_changes.h"
#include "proxy-server/export/data_writes.h"
#include "proxy-server/export/listings.h"
#include "proxy-server/export/namespace_changes.h"
#include "proxy-server/export/queries.h"

namespace tailorfs {

// The origin as the session sees it, whatever the consistency model: our handles, exact versions, checked names and
// changes that happen once. It never waits for a client. This class only assembles the parts.
class Export {
 public:
  // Waits for the origin.
  static Task<Result<std::unique_ptr<Export>>> open(Runtime& runtime, KeyValueStore& store, FileSystem& origin);

  const Handle& root() const { return root_; }
  const ExportParts& parts() const { return parts_; }
  NamespaceChanges& names() { return names_; }
  AttributeChanges& attributes() { return attributes_; }
  Task<void> save() { return versions_.settle(); }

  template <class Args>
  Task<typename Args::Reply> serve(const Caller& caller, const Args& args) {
    if constexpr (NamespaceChange<Args>) {
      return names_.serve(caller, args);
    } else if constexpr (OneOf<Args, SetattrArgs>) {
      return attributes_.serve(caller, args);
    } else if constexpr (OneOf<Args, WriteArgs, CommitArgs, link::ReplayArgs>) {
      return writes_.serve(caller, args);
    } else if constexpr (OneOf<Args, ReaddirArgs>) {
      return listings_.list(caller, args);
    } else {
      return queries_.serve(caller, args);
    }
  }

 private:
  Export(Runtime& runtime, KeyValueStore& store, FileSystem& origin, const std::string& secret, uint64_t epoch,
         const Handle& origin_root, uint64_t root_fsid);

  LogicalClock clock_;
  Handles origin_;
  Versions versions_;
  ContentHistory history_;
  Inspector inspector_;
  Intents intents_;
  BaseGuard bases_;
  FolderChanges folders_;
  const ExportParts parts_;
  Queries queries_;
  Listings listings_;
  DataWrites writes_;
  AttributeChanges attributes_;
  NamespaceChanges names_;
  Handle root_;
};

}  // namespace tailorfs
