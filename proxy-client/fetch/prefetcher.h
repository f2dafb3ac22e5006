#pragma once

#include "proxy-client/fetch/content_walk.h"

namespace tailorfs {

// Tells scans from scattered accesses, and fetches ahead of them.
//
// A few misses in one folder bring the folder: its listing if they were about names, and its small files if they were
// reads. Such signs in several folders, soon after one another, bring the smallest tree that holds them all. A scan
// ends when nothing has used it for a while, or when much of what it has fetched has been recalled.
class Prefetcher {
 public:
  Prefetcher(WalkContext context, Prefetch mode);

  // The cache cannot answer about a name or a file in `directory`. Says whether waiting for `list` may change that.
  bool note_name_miss(const Caller& caller, const Handle& directory);
  // The same for a listing.
  bool note_listing_miss(const Caller& caller, const Handle& directory, bool from_start);
  Task<void> list(Handle directory);

  void note_use(const Handle& directory, bool is_listing);
  void note_read(const Caller& caller, const Handle& file, uint64_t size, bool missed);
  // Ends the scan.
  void stop();

 private:
  struct Folder {
    uint32_t name_misses = 0;
    uint32_t listings_fetched = 0;
    uint32_t read_misses = 0;
    size_t last_file = 0;
    Version walked = Version::none;  // Its version when its files were last wanted.
    bool was_listed = false;         // By a program.
  };
  // Signs of a scan, and the smallest tree that holds them.
  struct Evidence {
    uint32_t weight = 0;
    std::vector<Handle> scope;  // From the top of the export down.
  };
  struct Scan;
  static constexpr size_t kFolders = 1024;

  Scan* scan_for(const Caller& caller);
  Folder& folder(const Handle& directory);
  // The directories from the scope down to this one, once the evidence is enough.
  std::vector<Handle> add_sign(Evidence& evidence, const Handle& directory, uint32_t weight);
  void want_files_of(Scan& scan, const Handle& directory);
  void note_listing_sign(Scan& scan, const Handle& directory);
  bool lists_trees(const Scan& scan) const;
  Task<void> end_idle_scans();

  WalkContext context_;
  Prefetch mode_;
  Allowance entries_;
  Allowance bytes_;
  Lru<Handle, Folder> folders_{kFolders};
  std::shared_ptr<Scan> scan_;
  Instant last_start_;
  Instant last_sign_;
  Condition scan_began_;
  Scope scope_;
};

}  // namespace tailorfs
