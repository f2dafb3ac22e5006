#include "common/storage/file_formats.h"

#include <algorithm>
#include <charconv>
#include <set>

#include "common/base/log.h"

namespace tailorfs {
namespace {

// The formats that are marked for each store. Two mean that a migration has yet to finish.
using FormatMarks = std::map<std::string, std::set<uint32_t>>;

FormatMarks parse_format_marks(std::span<const std::string> names) {
  FormatMarks marks;
  for (const std::string& name : names) {
    const size_t dot = name.rfind('.');
    if (dot == std::string::npos) continue;
    uint32_t format = 0;
    const char* const end = name.data() + name.size();
    if (std::from_chars(&name[dot + 1], end, format).ptr == end && format > 0)
      marks[name.substr(0, dot)].insert(format);
  }
  return marks;
}

std::string format_mark(const FileStore& store, uint32_t format) {
  return fmt::format("{}/{}.{}", kFormatsFolder, store.name, format);
}

Result<void> mark_format(Disk& disk, const FileStore& store, uint32_t format) {
  const auto made = disk.open_file(format_mark(store, format), Disk::Open::or_create);
  return made ? disk.sync_folder(kFormatsFolder) : made.error();
}

// The new mark is the moment at which the store changes its format. The old one stays for as long as old files may.
Result<void> migrate_once(Disk& disk, const FileStore& store, uint32_t from, bool is_prepared) {
  const FileMigration& migration = store.migrations[from - 1];
  Result<void> done = mark_format(disk, store, from);
  if (done && !is_prepared) done = migration.prepare(disk);
  if (done) done = mark_format(disk, store, from + 1);
  if (done) done = migration.finish(disk);
  if (done) done = disk.remove(format_mark(store, from));
  return done ? disk.sync_folder(kFormatsFolder) : done;
}

}  // namespace

Error wrong_format(const std::string& path, uint32_t found, uint32_t known) {
  return {EPROTO, fmt::format("{} has format {}, and this tailorfs reads format {}; use the release that wrote it",
                              path, found, known)};
}

Result<void> check_file_formats(const std::string& folder, std::span<const std::string> marks,
                                std::span<const FileStore> stores) {
  for (const auto& [name, formats] : parse_format_marks(marks)) {
    const auto store = std::ranges::find(stores, name, &FileStore::name);
    if (store == stores.end()) {
      return Error{
          EPROTO,
          fmt::format("{} keeps '{}', which this tailorfs does not know; use the release that wrote it", folder, name)};
    }
    if (*formats.rbegin() > store->format()) return wrong_format(folder + name, *formats.rbegin(), store->format());
  }
  return {};
}

Result<void> mark_new_store(Disk& disk, const FileStore& store) { return mark_format(disk, store, store.format()); }

Result<void> migrate_files(Disk& disk, std::span<const FileStore> stores) {
  const Result<std::vector<std::string>> names = disk.list(kFormatsFolder);
  if (!names) return names.error();
  if (Result<void> known = check_file_formats(disk.path_of(""), *names, stores); !known) return known;
  FormatMarks marks = parse_format_marks(*names);
  for (const FileStore& store : stores) {
    const std::set<uint32_t>& formats = marks[store.name];
    for (uint32_t from = formats.empty() ? 1 : *formats.begin(); from < store.format(); ++from) {
      log::info("taking {} from format {} to {}", disk.path_of(store.name), from, from + 1);
      if (Result<void> done = migrate_once(disk, store, from, formats.contains(from + 1)); !done) return done;
    }
  }
  return {};
}

}  // namespace tailorfs
