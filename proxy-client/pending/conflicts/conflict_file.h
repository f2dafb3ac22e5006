#pragma once

#include "common/storage/disk.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// One new file in the folder "conflicts", and its note. Unless `finish` succeeds, both go with this object. But for the
// constructor, it is for a worker.
class ConflictFile {
 public:
  static constexpr std::string_view kFolder = "conflicts";
  static constexpr std::string_view kNoteSuffix = ".note";

  // `path` is where the file belongs.
  ConflictFile(Runtime& runtime, Disk& disk, std::string path, std::string reason);
  ConflictFile(const ConflictFile&) = delete;
  ~ConflictFile();

  Result<void> write(uint64_t offset, std::string_view data);
  void add_missing(ByteRange range);
  // Syncs the file, and then its note. Gives the file's path.
  Result<std::string> finish(uint64_t size);

 private:
  std::string note();

  Disk& disk_;
  std::string path_;
  std::string reason_;
  std::string name_;
  Result<std::shared_ptr<File>> file_;
  std::vector<ByteRange> missing_;
  bool is_finished_ = false;
};

}  // namespace tailorfs
