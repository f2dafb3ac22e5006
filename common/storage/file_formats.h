#pragma once

#include <functional>
#include <span>
#include <string>
#include <vector>

#include "common/storage/disk.h"

// The formats of stores that are made of plain files. The empty file "formats/journal.2" says that the store "journal"
// has format 2. A store without such a file has format 1.
namespace tailorfs {

constexpr const char* kFormatsFolder = "formats";

// Takes a store from one format to the next. After a crash either half runs again from its start, so it must cope with
// what it has left. Each syncs its work.
struct FileMigration {
  // Writes what is new beside the old, which it leaves readable.
  std::function<Result<void>(Disk&)> prepare;
  // Removes the old ones.
  std::function<Result<void>(Disk&)> finish;
};

struct FileStore {
  std::string name;
  std::vector<FileMigration> migrations;  // The first starts from format 1.

  uint32_t format() const { return migrations.size() + 1; }
};

// The refusal, with EPROTO, of a store at `path` whose format this release does not read.
Error wrong_format(const std::string& path, uint32_t found, uint32_t known);

// Fails if `marks`, the names in the formats folder, tell of a later format or of an unknown store. `folder` is the
// path of the disk, with a slash at its end.
Result<void> check_file_formats(const std::string& folder, std::span<const std::string> marks,
                                std::span<const FileStore> stores);
// For a store that has just been made, in its present format. After a crash just before, its migrations meet such a
// store, and must cope with it.
Result<void> mark_new_store(Disk& disk, const FileStore& store);
// Brings all of the disk's `stores` to their present formats, or touches none if that check fails. It blocks.
Result<void> migrate_files(Disk& disk, std::span<const FileStore> stores);

}  // namespace tailorfs
