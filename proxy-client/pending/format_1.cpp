#include "proxy-client/pending/format_1.h"

#include <cerrno>
#include <charconv>

#include "common/base/hash.h"
#include "common/storage/lmdb_table.h"
#include "proxy-client/pending/copies/copy_manifests.h"
#include "proxy-client/pending/copies/unstable_writes.h"
#include "proxy-client/pending/journal/journal_format.h"
#include "proxy-client/pending/journal/saved_errors.h"

namespace tailorfs::format_1 {
namespace {

using Notes = std::vector<std::pair<std::string, std::string>>;

constexpr const char* kIdentityKey = "i";
const std::string kManifestPrefix(1, CopyManifest::kKeyLetter);
constexpr const char* kExtentName = "journal-extent";
const std::string kFencesFolder = "fences";
const std::string kUnstableFolder = "unstable";

Result<std::string> content_of(Disk& disk, const std::string& name) {
  const auto file = disk.open_file(name, Disk::Open::existing);
  const Result<uint64_t> size = file ? (*file)->size() : file.error();
  if (!size) return size.error();
  std::string text(*size, 0);
  if (const Result<size_t> read = (*file)->read(0, text); !read) return read.error();
  return text;
}

// The extent is two sequence numbers and their checksum. In format 1 a crash may take it, and then the segments tell.
Result<JournalHead::Content> head_from_extent(Disk& disk, ClientId client) {
  const Result<std::string> text = content_of(disk, kExtentName);
  if (!text && text.error().code != ENOENT) return text.error();
  Unpacker in(text ? std::string_view(*text) : "");
  const JournalHead::Content head{client, in.next<uint64_t>(), in.next<uint64_t>()};
  if (in.next<uint64_t>() == hash64(pack(head.first, head.synced)) && in.ok()) return head;
  const Result<std::vector<uint64_t>> segments = journal_format::list_segments(disk);
  if (!segments) return segments.error();
  return JournalHead::Content{client, segments->empty() ? 1 : segments->front()};
}

Result<void> make_head(Runtime& runtime, Disk& disk, const Records& records) {
  JournalHead head(disk);
  const Result<std::optional<JournalHead::Content>> made = head.read();
  if (!made) return made.error();
  if (*made) return head.sync();
  const auto identity = records.values.find(kIdentityKey);
  const auto client = identity == records.values.end() ? std::nullopt : unpack<ClientId>(identity->second);
  const Result<JournalHead::Content> content = head_from_extent(disk, client.value_or(ClientId{runtime.random() | 1}));
  const Result<void> written = content ? head.write(*content) : content.error();
  return written ? head.sync() : written;
}

// Each is an empty file, named by its handle in hexadecimal.
Result<void> add_fences(Disk& disk, Notes& notes) {
  const Result<std::vector<std::string>> names = disk.list(kFencesFolder);
  if (!names) return names.error();
  for (std::string_view hex : *names) {
    std::string bytes;
    for (unsigned char byte = 0; hex.size() >= 2; hex.remove_prefix(2)) {
      std::from_chars(hex.begin(), hex.begin() + 2, byte, 16);
      bytes += static_cast<char>(byte);
    }
    notes.emplace_back(SavedErrors::fence_key(Handle::copy_of(bytes)), "");
  }
  return {};
}

// Each file is a handle, and then ranges.
Result<void> add_unstable_writes(Disk& disk, Notes& notes) {
  const Result<std::vector<std::string>> names = disk.list(kUnstableFolder);
  if (!names) return names.error();
  for (const std::string& name : *names) {
    const Result<std::string> text = content_of(disk, kUnstableFolder + "/" + name);
    if (!text) return text.error();
    Unpacker in(*text);
    const auto file = in.next<Handle>();
    for (uint64_t number = 1; in.ok(); ++number) {
      const ByteRange range{in.next<uint64_t>(), in.next<uint64_t>()};
      if (in.ok()) notes.push_back(UnstableWrites::note_for(file, number, range));
    }
  }
  return {};
}

// The segments of format 1 are valid in format 2, and only gain notes. A second run sets the same ones again.
Result<void> prepare(Runtime& runtime, const Records& records, Disk& disk) {
  Notes notes(records.values.lower_bound(kManifestPrefix), records.values.end());
  Result<void> done = add_fences(disk, notes);
  if (done) done = add_unstable_writes(disk, notes);
  if (done && !records.are_whole) done = CopyManifests::keep_unlisted_blocks(runtime, disk, "cache.mdb");
  if (done) done = make_head(runtime, disk, records);
  if (!done || notes.empty()) return done;

  SegmentLog log(runtime, disk, MiB, [] {});
  done = log.recover([](const JournalRecord& /*record*/, const RecordData& /*data*/) {});
  for (const auto& [key, value] : notes) {
    if (!done) return done;
    JournalRecord record{.kind = JournalRecord::Kind::note, .path = key};
    if (const Result<RecordData> added = log.append(record, value, SegmentLog::Room::ordinary); !added)
      return added.error();
  }
  return log.sync_now();
}

// A file that a crash brings back is never read again.
Result<void> finish(Disk& disk) {
  for (const std::string& folder : {kFencesFolder, kUnstableFolder}) {
    const Result<std::vector<std::string>> names = disk.list(folder);
    if (!names) return names.error();
    for (const std::string& name : *names) {
      if (Result<void> removed = disk.remove(fmt::format("{}/{}", folder, name)); !removed) return removed;
    }
  }
  return disk.remove(kExtentName);
}

}  // namespace

Result<Table::Batch> check_table(Table& table, const std::string& path) {
  const std::optional<std::string_view> identity = table.get(kIdentityKey);
  std::string unreadable = identity && !unpack<ClientId>(*identity) ? kIdentityKey : "";
  table.scan(kManifestPrefix, [&](std::string_view key, std::string_view value) {
    if (key.starts_with(kManifestPrefix) && !unpack<CopyManifest>(value)) unreadable = kManifestPrefix;
    return key.starts_with(kManifestPrefix);
  });
  if (unreadable.empty()) return Table::Batch();
  return Error{EPROTO, fmt::format("{} holds a record of kind '{}' that this tailorfs cannot read; use the release "
                                   "that wrote it",
                                   path, unreadable)};
}

bool has_identity(KeyValueStore& table) { return table.get(kIdentityKey).has_value(); }

Records records_in(KeyValueStore& table) {
  Records records{.are_whole = has_identity(table)};
  if (records.are_whole) records.values.emplace(kIdentityKey, table.get(kIdentityKey).value());
  for (auto& [key, value] : table.scan(kManifestPrefix, "", SIZE_MAX)) records.values.emplace(key, std::move(value));
  return records;
}

Result<Records> salvage_records(const std::string& path, uint32_t known) {
  Records records;
  uint32_t format = known;
  const auto keep = [&](std::string_view key, std::string_view value) {
    if (key == kIdentityKey || key.starts_with(kManifestPrefix)) records.values.emplace(key, value);
    if (key == KeyValueStore::kFormatKey) format = unpack<uint32_t>(value).value_or(UINT32_MAX);
    return true;
  };
  if (const Result<void> read = salvage_lmdb_table(path, keep); !read) return read.error();
  if (format > known) return wrong_format(path, format, known);
  return records;
}

FileMigration journal_migration(Runtime& runtime, Records records) {
  return {std::bind_front(prepare, std::ref(runtime), std::move(records)), finish};
}

void forget_migrated(KeyValueStore& table) {
  if (has_identity(table)) table.erase(kIdentityKey);
  table.erase_prefix(kManifestPrefix);
}

}  // namespace tailorfs::format_1
