#pragma once

#include <optional>
#include <string>
#include <vector>

#include "common/base/result.h"

namespace tailorfs {

// A client's version of a file whose delayed changes could not go to the origin.
struct Conflict {
  std::string name;              // In the folder.
  std::string copy;              // Its whole path.
  std::optional<uint64_t> size;  // Nothing if the copy has been taken away, and only its note is left.
  std::string path;              // Where it belongs in the export. May be empty.
  std::string reason;
  std::vector<std::string> missing;  // Byte ranges, as "0-65535", that the client never had. They read as zeros.
};

// The folder that proxy-client/pending/conflicts/conflict_store.h writes. It needs no client, and does not disturb one
// that runs.
class ConflictFolder {
 public:
  explicit ConflictFolder(const std::string& cache_dir) : cache_dir_(cache_dir), path_(cache_dir + "/conflicts") {}

  // Oldest first.
  Result<std::vector<Conflict>> list() const;
  Result<Conflict> find(const std::string& name) const;

 private:
  std::string cache_dir_;
  std::string path_;
};

// Says where the conflicts of `cache_dir` are, and what lists them, given the session's `arguments`.
std::string way_to_conflicts(const std::string& cache_dir, const std::string& arguments);
// Fails with ESTALE, and says that, if there are any.
Result<void> check_no_conflicts(const std::string& cache_dir, const std::string& arguments);

Result<void> drop_conflict(const Conflict& conflict);
// Overwrites nothing, and drops the conflict only once `destination` is durable.
Result<void> move_conflict(const Conflict& conflict, const std::string& destination);

}  // namespace tailorfs
