#include "sessions/cache/idle_cache.h"

#include <fmt/format.h>
#include <unistd.h>

#include <cerrno>

#include "common/async/event_loop.h"
#include "common/base/hash.h"
#include "common/storage/local_disk.h"
#include "proxy-client/pending/cache_folder.h"
#include "proxy-client/pending/conflicts/conflict_file.h"
#include "proxy-client/pending/journal/journal_format.h"
#include "proxy-client/pending/unsent_work.h"
#include "sessions/cache/conflict_folder.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

constexpr const char* kOwnerNote = "owner";  // A line with a digest of the name and key, and one for people.
constexpr const char* kUnsentNote = "unsent";

Result<std::unique_ptr<UnsentWork>> look_into_journal(Runtime& runtime, Disk& disk) {
  if (const auto opened = open_cache_folder(runtime, disk); !opened) return opened.error();
  return UnsentWork::recover(runtime, disk, /*segment_size=*/MiB);
}

Result<uint64_t> count_delayed_on(Runtime& runtime, Disk& disk) {
  const Result<std::unique_ptr<UnsentWork>> unsent = look_into_journal(runtime, disk);
  if (!unsent) return unsent.error();
  return (*unsent)->count_files();
}

std::string owner_digest(const Settings& settings) {
  const std::string digest = keyed_hash(settings.key, "the cache of " + settings.session);
  return fmt::format("{:016x}\n", hash64(digest));
}

Task<Result<void>> take_over(Runtime& runtime, Disk& disk, std::string cache_dir, std::string owner) {
  const Result<uint64_t> delayed = count_delayed_on(runtime, disk);
  if (!delayed) co_return delayed.error();
  const Result<std::vector<Conflict>> lost = ConflictFolder(cache_dir).list();
  if (!lost) co_return lost.error();
  if (*delayed > 0 || !lost->empty()) {
    co_return Error{kForeignCache,
                    fmt::format("{} keeps {} of another session ({}); {} with that session's file, or choose another "
                                "folder with --set client.cache_dir=DIR; if it is this session, with a new key or "
                                "name, remove {}",
                                cache_dir, *delayed > 0 ? "changes" : "conflicts", owner,
                                *delayed > 0 ? "flush them" : "settle them", disk.path_of(kOwnerNote))};
  }
  const Result<std::unique_ptr<KeyValueStore>> store = open_cache_folder(runtime, disk);
  if (!store) co_return store.error();
  (*store)->erase(kLastWelcomeKey);
  co_return co_await (*store)->sync();
}

// It must be durable before any change is.
Result<void> note_owner(Disk& disk, const std::string& text) {
  const Result<std::shared_ptr<File>> note = disk.open_file(kOwnerNote, Disk::Open::or_create);
  if (!note) return note.error();
  Result<void> done = (*note)->write(0, text);
  if (done) done = (*note)->truncate(text.size());
  if (done) done = (*note)->sync();
  return done ? disk.sync_folder("") : done;
}

}  // namespace

Result<void> check_cache_exists(const std::string& cache_dir) {
  for (const std::string_view part : {std::string_view(kOwnerNote), journal_format::kFolder, ConflictFile::kFolder}) {
    const std::string path = fmt::format("{}/{}", cache_dir, part);
    // A folder that cannot be searched may hold anything. Whoever opens it tells why.
    if (access(path.c_str(), F_OK) == 0 || (errno != ENOENT && errno != ENOTDIR)) return {};
  }
  return Error{ENOENT, fmt::format("no client has run in {}, or it has been emptied; give the --set options that the "
                                   "client had, or name its mount",
                                   cache_dir)};
}

Result<uint64_t> count_delayed_files(const std::string& cache_dir) {
  const Result<std::unique_ptr<Disk>> disk = open_local_disk(cache_dir);
  if (!disk) return disk.error();
  EventLoop loop;
  return count_delayed_on(loop, **disk);
}

Result<void> check_idle(const std::string& cache_dir) {
  const Result<std::unique_ptr<Disk>> disk = open_local_disk(cache_dir);
  return disk ? Result<void>() : disk.error();
}

Result<std::string> take_unreported_write(const std::string& cache_dir) {
  if (!may_keep_changes(cache_dir)) return std::string();
  const Result<std::unique_ptr<Disk>> disk = open_local_disk(cache_dir);
  if (!disk) return disk.error();
  EventLoop loop;
  const Result<std::unique_ptr<UnsentWork>> unsent = look_into_journal(loop, **disk);
  if (!unsent) return unsent.error();
  return (*unsent)->errors().files().take_unreported().value_or("");
}

Task<Result<void>> claim_cache(Runtime& runtime, Disk& disk, Settings settings) {
  if (const Result<void> known = check_cache_formats(disk); !known) co_return known;
  const std::string digest = owner_digest(settings);
  const Result<std::string> noted = read_file(disk.path_of(kOwnerNote), 64 * KiB);
  if (!noted && noted.error().code != ENOENT) co_return noted.error();
  if (!noted || !noted->starts_with(digest)) {
    if (noted && noted->size() > digest.size()) {
      const std::string owner(trim(std::string_view(*noted).substr(digest.size())));
      const Result<void> taken = co_await take_over(runtime, disk, settings.client.cache_dir, owner);
      if (!taken) co_return taken;
    }
    const Result<void> written =
        note_owner(disk, fmt::format("{}{}, with the key then in {}\n", digest, settings.session, settings.key_file));
    if (!written) co_return written;
  }
  std::ignore = disk.open_file(kUnsentNote, Disk::Open::or_create);
  co_return {};
}

void note_all_sent(Disk& disk) { std::ignore = disk.remove(kUnsentNote); }

bool may_keep_changes(const std::string& cache_dir) {
  return access((cache_dir + "/" + kUnsentNote).c_str(), F_OK) == 0;
}

}  // namespace tailorfs
