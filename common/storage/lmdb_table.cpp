#include "common/storage/lmdb_table.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <lmdb.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>

#include "common/base/bytes.h"
#include "common/base/hash.h"
#include "common/base/log_sink.h"
#include "common/base/pack.h"
#include "common/base/unique_fd.h"
#include "common/storage/memory_faults.h"
#include "common/storage/range_sums.h"
#include "common/storage/table_notes.h"

namespace tailorfs {
namespace {

// Each commit puts its number under both keys. LMDB's own copy of the number has no checksum. The first release writes
// only the first key, and keeps no range sums; so the sums hold only while the two are equal.
constexpr std::string_view kCommitKey{"\0", 1};
constexpr std::string_view kSummedCommitKey{"\0\0", 2};

constexpr size_t kBytesCheckedAtStart = 256 * KiB;

// The file's map takes address space, which `ulimit -v` may keep small. So it reaches only a little past the end of
// the file, and grows with it.
size_t with_room(size_t size) { return size + std::max<size_t>(size / 4, 8 * MiB); }

struct OpenEnvironment {
  std::unique_ptr<MDB_env, void (*)(MDB_env*)> handle;
  MDB_dbi table = 0;
};
using Environment = std::shared_ptr<OpenEnvironment>;
using Transaction = std::unique_ptr<MDB_txn, void (*)(MDB_txn*)>;

// Ends the checks of a file that is being opened.
struct DamageFound {};

Error damaged(const std::string& path) { return {EBADMSG, path + " is damaged"}; }

Error failed(std::string_view verb, const std::string& path, int code) {
  // LMDB calls a short write an I/O error.
  if (struct statvfs disk{}; code == EIO && statvfs(path.c_str(), &disk) == 0 && disk.f_bavail == 0) code = ENOSPC;
  return {code > 0 ? code : EIO, fmt::format("cannot {} {}: {}{}", verb, path, mdb_strerror(code),
                                             code == ENOMEM ? "; raise the limit that `ulimit -v` shows" : "")};
}

// LMDB 1.0, whose previews are numbered from 0.9.90, has another file format and does not read this one.
Result<void> check_lmdb_version() {
  constexpr int kFirstPreview = 90;
  int major = 0;
  int minor = 0;
  int patch = 0;
  mdb_version(&major, &minor, &patch);
  if (major == 0 && minor == 9 && patch < kFirstPreview) return {};
  return Error{ENOTSUP, fmt::format("this tailorfs needs LMDB 0.9, and runs with {}.{}.{}, whose files are of another "
                                    "format; install LMDB 0.9, such as 0.9.35",
                                    major, minor, patch)};
}

// Gives zero or LMDB's code.
int begin(const Environment& environment, unsigned flags, Transaction& transaction) {
  MDB_txn* begun = nullptr;
  int code = MDB_CORRUPTED;
  runs_without_fault([&] { code = mdb_txn_begin(environment->handle.get(), nullptr, flags, &begun); });
  if (code == 0) transaction.reset(begun);
  return code;
}

// For a map of this size, and for the few MiB that LMDB allocates beside it.
bool has_memory_for(size_t map_size) {
  const size_t size = map_size + 16 * MiB;
  void* const trial = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
  return trial != MAP_FAILED && munmap(trial, size) == 0;
}

// `path` names the file in messages.
Result<Environment> open_environment(const std::string& way, const std::string& path, size_t map_size) {
  MDB_env* made = nullptr;
  if (const int code = mdb_env_create(&made)) return failed("open", path, code);
  const auto environment = std::make_shared<OpenEnvironment>(OpenEnvironment{{made, &mdb_env_close}});
  mdb_env_set_mapsize(made, map_size);
  mdb_env_set_assert(made, [](MDB_env* /*environment*/, const char* /*message*/) { leave_as_fault(); });
  constexpr unsigned kFlags = MDB_NOSUBDIR | MDB_NOLOCK | MDB_NOTLS | MDB_NORDAHEAD;
  int code = 0;
  if (!runs_without_fault([&] { code = mdb_env_open(made, way.c_str(), kFlags, 0600); })) return damaged(path);
  // LMDB maps more than we ask for only if the header claims more than the file has.
  if (code < 0 || code == EINVAL || (code == ENOMEM && has_memory_for(map_size))) return damaged(path);
  if (code != 0) return failed("open", path, code);
  int fd = -1;
  if (mdb_env_get_fd(made, &fd) == 0) fcntl(fd, F_SETFD, FD_CLOEXEC);

  Transaction opening(nullptr, &mdb_txn_abort);
  unsigned table_flags = 0;
  code = begin(environment, MDB_RDONLY, opening);
  if (code == 0) code = mdb_dbi_open(opening.get(), nullptr, 0, &environment->table);
  if (code == 0) code = mdb_dbi_flags(opening.get(), environment->table, &table_flags);
  if (code == 0) code = LmdbRecords::limit_searches(opening.get(), environment->table);
  if (code > 0) return failed("read", path, code);
  if (code < 0 || table_flags != 0) return damaged(path);
  return environment;
}

// LMDB would take an empty file for a new one, and write to it.
Result<size_t> size_of_table(const std::string& path) {
  struct stat file{};
  if (stat(path.c_str(), &file) != 0) return failed("open", path, errno);
  if (file.st_size == 0) return damaged(path);
  return static_cast<size_t>(file.st_size);
}

// Checks that the records are those of `commit`, and says whether they have their range sums.
bool check_commit(const LmdbRecords& records, uint64_t commit) {
  const auto number_under = [&](std::string_view key) {
    return unpack<uint64_t>(records.find(key).value_or(LmdbRecords::Record()).value);
  };
  records.expect(number_under(kCommitKey).value_or(0) == commit, "its header does not fit its records");
  return number_under(kSummedCommitKey) == commit;
}

// For a table without sums.
void check_all_records(const LmdbRecords& records) {
  uint64_t findable = 0;
  records.scan("", [&](const LmdbRecords::Record& record) {
    findable += records.find(record.key) ? 1 : 0;
    return true;
  });
  records.expect(findable == records.count(), "records are missing");
}

// After a failure at the very end of a commit, LMDB refuses all further work in that environment.
bool has_panicked(const Environment& environment) {
  Transaction trial(nullptr, &mdb_txn_abort);
  return begin(environment, 0, trial) == MDB_PANIC;
}

// LMDB's own locks are off (MDB_NOLOCK). That is safe because a commit leaves the pages of the one before it alone,
// and KeyValueStore moves the single reader forward after each commit.
//
// The writer opens the file anew when its map is too small or its environment has panicked. The reader, whose views
// are in use meanwhile, keeps the old environment until the next `refresh`.
class LmdbTable final : public Table {
 public:
  LmdbTable(std::string path, size_t file_size) : path_(std::move(path)), map_size_(with_room(file_size)) {}

  Result<void> open() {
    file_ = UniqueFd(::open(path_.c_str(), O_PATH | O_CLOEXEC));
    if (!file_) return failed("open", path_, errno);
    if (notes_.tell_of_damage()) return damaged(path_);
    const FaultCatcher catcher;
    if (Result<void> opened = open_for_writer(); !opened) return opened;
    try {
      refresh();
      check_at_start();
    } catch (const DamageFound&) {
      return damaged(path_);
    }
    on_damage_ = [this](const char* symptom) { stop(symptom); };
    return {};
  }

  std::optional<std::string_view> get(std::string_view key) override {
    const std::optional<LmdbRecords::Record> record = records_->find(key);
    const uint64_t of_key = hash64(key);
    const uint64_t hash = of_key + (record ? uint64_t{record->checksum} + 1 : 0);
    uint64_t& proven = proven_[of_key % proven_.size()];
    const std::optional<std::string_view> value = record ? std::optional(record->value) : std::nullopt;
    if (is_summed_ && proven != hash)
      records_->expect(range_sums::get(*records_, key) == value, "a search for a record goes astray");
    proven = hash;
    return value;
  }

  void scan(std::string_view from, const Visitor& visit) override {
    if (is_summed_) return range_sums::scan(*records_, from, visit);
    records_->scan(std::max(from, range_sums::kLeastKey),
                   [&](const LmdbRecords::Record& record) { return visit(record.key, record.value); });
  }

  Result<void> apply(const Batch& batch) override {
    for (const auto& [key, value] : batch) written_.push_back(hash64(key));
    int code = MDB_MAP_FULL;
    while (code == MDB_MAP_FULL) {
      if (Result<void> opened = open_for_writer(); !opened) return opened;
      // A damaged page can make LMDB write over the heap, and then the fault may come in our own code.
      if (!runs_without_fault([&] { code = commit(batch); })) stop("LMDB cannot change one of its pages");
      if (code == MDB_MAP_FULL) map_size_ = with_room(map_size_);
      if (code == MDB_MAP_FULL || (code != 0 && has_panicked(writing_))) writing_.reset();
    }
    if (code == 0) return {};
    // The commit may be in the file after all, and then the reader must come to see it.
    const Result<void> opened = open_for_writer();
    return opened ? failed("write", path_, code) : opened;
  }

  void refresh() override {
    for (const uint64_t of_key : std::exchange(written_, {})) proven_[of_key % proven_.size()] = 0;
    if (writing_ == nullptr) return;
    const int code = begin(writing_, MDB_RDONLY, reader_);
    check(code != ENOMEM, "there is memory");
    if (code != 0) on_damage_("its header is wrong");
    reading_ = writing_;
    records_ = std::make_unique<LmdbRecords>(reader_.get(), reading_->table, on_damage_);
    is_summed_ = check_commit(*records_, mdb_txn_id(reader_.get()));
    MDB_stat pages{};
    MDB_envinfo file{};
    mdb_env_stat(reading_->handle.get(), &pages);
    mdb_env_info(reading_->handle.get(), &file);
    live_bytes_ = (pages.ms_branch_pages + pages.ms_leaf_pages + pages.ms_overflow_pages) * pages.ms_psize;
    file_bytes_ = (file.me_last_pgno + 1) * pages.ms_psize;
  }

  uint64_t live_bytes() override { return live_bytes_; }
  uint64_t file_bytes() override { return file_bytes_; }

 private:
  Result<void> open_for_writer() {
    if (writing_ != nullptr) return {};
    // The name may lead elsewhere by now, and LMDB would start an empty file there.
    const Result<Environment> opened = open_environment(fmt::format("/proc/self/fd/{}", file_.get()), path_, map_size_);
    if (!opened) return opened.error();
    writing_ = *opened;
    return {};
  }

  void check_at_start() {
    records_->expect(notes_.has_all_commits(file_.get(), mdb_txn_id(reader_.get())), "a commit is missing");
    // LMDB does not write pages that it freed at once, so a sound file may end a little before its last page.
    records_->expect(file_bytes_ <= map_size_, "its header is wrong");
    records_->check_free_list();
    if (!is_summed_) return check_all_records(*records_);
    size_t bytes = 0;
    scan("", [&](std::string_view key, std::string_view value) {
      records_->expect(records_->find(key).has_value(), "a search for a record goes astray");
      bytes += key.size() + value.size();
      return bytes < kBytesCheckedAtStart;
    });
  }

  // Gives zero or LMDB's code.
  int commit(const Batch& batch) {
    Transaction writer(nullptr, &mdb_txn_abort);
    if (const int code = begin(writing_, 0, writer)) return code;
    const LmdbRecords records(writer.get(), writing_->table, on_damage_);
    const uint64_t number = mdb_txn_id(writer.get());
    int code = check_commit(records, number - 1) ? 0 : range_sums::rebuild(records);
    if (code == 0) code = range_sums::apply(records, batch);
    if (code == 0) code = records.put(kCommitKey, pack(number));
    if (code == 0) code = records.put(kSummedCommitKey, pack(number));
    if (code != 0) return code;
    std::ignore = writer.release();
    code = records.commit();
    if (code == 0) notes_.note_commit(file_.get(), number);
    return code;
  }

  // What the process has in memory rests on the table, so it cannot go on without it.
  [[noreturn]] void stop(const char* symptom) const {
    notes_.note_damage();
    log::divert(nullptr);
    log::error("{} is damaged: {}; stopping, so that the next start can deal with it", path_, symptom);
    std::abort();
  }

  std::string path_;
  UniqueFd file_;
  TableNotes notes_{path_};
  LmdbRecords::DamageHandler on_damage_ = [](const char* /*symptom*/) { throw DamageFound(); };
  size_t map_size_;
  Environment writing_;
  Environment reading_;
  Transaction reader_{nullptr, &mdb_txn_abort};
  std::unique_ptr<LmdbRecords> records_;  // Those of `reader_`.
  bool is_summed_ = false;
  // By hash of the key: what `get` has found and checked against its range, unless that key has been written since.
  std::vector<uint64_t> proven_ = std::vector<uint64_t>(1 << 15);
  std::vector<uint64_t> written_;  // The hashes of the keys that `apply` has had since the last `refresh`.
  uint64_t live_bytes_ = 0;
  uint64_t file_bytes_ = 0;
};

// A full disk or a crash may tear a file's first pages, which would pass for damage. So it gets its name once it is
// whole.
Result<void> create_if_missing(const std::string& path) {
  if (access(path.c_str(), F_OK) == 0 || errno != ENOENT) return {};
  const std::string draft = path + ".new";
  unlink(draft.c_str());
  TableNotes(path).remove();
  const Result<Environment> environment = open_environment(draft, draft, with_room(0));
  if (!environment) return environment.error();
  if (const int code = mdb_env_sync((*environment)->handle.get(), 1)) return failed("create", path, code);
  if (std::rename(draft.c_str(), path.c_str()) != 0) return failed("create", path, errno);
  return {};
}

}  // namespace

Result<std::unique_ptr<Table>> open_lmdb_table(const std::string& path) {
  if (const Result<void> usable = check_lmdb_version(); !usable) return usable.error();
  if (const Result<void> made = create_if_missing(path); !made) return made.error();
  const Result<size_t> size = size_of_table(path);
  if (!size) return size.error();
  auto table = std::make_unique<LmdbTable>(path, *size);
  if (const Result<void> opened = table->open(); !opened) return opened.error();
  return std::unique_ptr<Table>(std::move(table));
}

Result<void> salvage_lmdb_table(const std::string& path, const Table::Visitor& visit) {
  const FaultCatcher catcher;
  const Result<size_t> size = size_of_table(path);
  const Result<Environment> environment = size ? open_environment(path, path, with_room(*size)) : size.error();
  if (!environment) return environment.error().code == EBADMSG ? Result<void>() : environment.error();
  Transaction reader(nullptr, &mdb_txn_abort);
  if (begin(*environment, MDB_RDONLY, reader) != 0) return {};
  const LmdbRecords::DamageHandler go_on = [](const char* /*symptom*/) {};
  LmdbRecords(reader.get(), (*environment)->table, go_on).salvage([&](const LmdbRecords::Record& record) {
    return visit(record.key, record.value);
  });
  return {};
}

}  // namespace tailorfs
