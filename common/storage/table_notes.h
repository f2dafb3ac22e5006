#pragma once

#include <cstdint>
#include <string>

#include "common/base/unique_fd.h"

namespace tailorfs {

// What a table's file cannot tell about itself, in two files beside it:
//
//   NAME.commit   The number of the last commit, and the file's size then. If the header of that commit is damaged,
//                 LMDB goes back to the commit before, which is sound in itself.
//   NAME.damaged  Empty. A process has met damage that the checks at a start might miss.
//
// Neither is synced, and a failure to write them is ignored: a note that is old or missing only says less.
class TableNotes {
 public:
  explicit TableNotes(const std::string& table) : commit_path_(table + ".commit"), damage_path_(table + ".damaged") {}

  // Call it once the commit is durable. `file` is the table's.
  void note_commit(int file, uint64_t commit);
  // Whether the file has lost nothing that was noted for it. A file that was put in its place has no notes.
  bool has_all_commits(int file, uint64_t commit) const;

  // Allocates no memory, since LMDB may have written over the heap.
  void note_damage() const;
  bool tell_of_damage() const;

  // For a table that starts afresh.
  void remove() const;

 private:
  std::string commit_path_;
  std::string damage_path_;
  UniqueFd commit_file_;
};

}  // namespace tailorfs
