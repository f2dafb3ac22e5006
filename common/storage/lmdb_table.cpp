#include "common/storage/lmdb_table.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <lmdb.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>

#include "common/base/bytes.h"
#include "common/base/pack.h"
#include "common/base/unique_fd.h"
#include "common/storage/lmdb_file.h"

namespace tailorfs {
namespace {

// The file's map takes address space, which `ulimit -v` may keep small. So it reaches only a little past the end of
// the file, and grows with it.
size_t with_room(size_t size) { return size + std::max<size_t>(size / 4, 8 * MiB); }

using Environment = std::shared_ptr<MDB_env>;
using Transaction = std::unique_ptr<MDB_txn, void (*)(MDB_txn*)>;

MDB_val to_value(std::string_view text) { return {text.size(), const_cast<char*>(text.data())}; }
std::string_view to_view(const MDB_val& value) { return {static_cast<const char*>(value.mv_data), value.mv_size}; }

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

// `path` names the file in messages.
Result<Environment> open_environment(const std::string& way, const std::string& path, size_t map_size) {
  MDB_env* made = nullptr;
  if (const int code = mdb_env_create(&made)) return failed("open", path, code);
  const Environment environment(made, &mdb_env_close);
  mdb_env_set_mapsize(made, map_size);
  if (const int code = mdb_env_open(made, way.c_str(), MDB_NOSUBDIR | MDB_NOLOCK | MDB_NOTLS | MDB_NORDAHEAD, 0600))
    return failed("open", path, code);
  int fd = -1;
  if (mdb_env_get_fd(made, &fd) == 0) fcntl(fd, F_SETFD, FD_CLOEXEC);
  return environment;
}

// After a failure at the very end of a commit, LMDB refuses all further work in that environment.
bool has_panicked(MDB_env* environment) {
  MDB_txn* begun = nullptr;
  const int code = mdb_txn_begin(environment, nullptr, 0, &begun);
  if (code == 0) mdb_txn_abort(begun);
  return code == MDB_PANIC;
}

// LMDB's own locks are off (MDB_NOLOCK). That is safe because a commit leaves the pages of the one before it alone,
// and KeyValueStore moves the single reader forward after each commit.
//
// The writer opens the file anew when its map is too small or its environment has panicked. The reader, whose views
// are in use meanwhile, keeps the old environment until the next `refresh`.
class LmdbTable final : public Table {
 public:
  LmdbTable(std::string path, size_t map_size) : path_(std::move(path)), map_size_(map_size) {}

  Result<void> open() {
    file_ = UniqueFd(::open(path_.c_str(), O_PATH | O_CLOEXEC));
    if (!file_) return failed("open", path_, errno);
    if (Result<void> opened = open_for_writer(); !opened) return opened;
    if (const int code = begin_reading()) return failed("read", path_, code);
    return {};
  }

  std::optional<std::string_view> get(std::string_view key) override {
    MDB_val wanted = to_value(key);
    MDB_val value;
    if (!found(mdb_get(reader_.get(), table_, &wanted, &value))) return std::nullopt;
    return checked(key, value);
  }

  void scan(std::string_view from, const Visitor& visit) override {
    MDB_cursor* opened = nullptr;
    if (!found(mdb_cursor_open(reader_.get(), table_, &opened))) return;
    const std::unique_ptr<MDB_cursor, void (*)(MDB_cursor*)> cursor(opened, &mdb_cursor_close);
    MDB_val key = to_value(from);
    MDB_val value;
    MDB_cursor_op step = from.empty() ? MDB_FIRST : MDB_SET_RANGE;
    for (; found(mdb_cursor_get(opened, &key, &value, step)); step = MDB_NEXT) {
      if (to_view(key) != lmdb_file::kCommitKey && !visit(to_view(key), checked(to_view(key), value))) return;
    }
  }

  Result<void> apply(const Batch& batch) override {
    int code = MDB_MAP_FULL;
    while (code == MDB_MAP_FULL) {
      if (Result<void> opened = open_for_writer(); !opened) return opened;
      code = commit(batch);
      if (code == MDB_MAP_FULL) map_size_ = with_room(map_size_);
      if (code == MDB_MAP_FULL || (code != 0 && has_panicked(writing_.get()))) writing_.reset();
    }
    if (code == 0) return {};
    // The commit may be in the file after all, and then the reader must come to see it.
    const Result<void> opened = open_for_writer();
    return opened ? failed("write", path_, code) : opened;
  }

  void refresh() override {
    if (writing_ != nullptr) found(begin_reading());
  }

  uint64_t live_bytes() override { return live_bytes_; }
  uint64_t file_bytes() override { return file_bytes_; }

 private:
  Result<void> open_for_writer() {
    if (writing_ != nullptr) return {};
    // The name may lead elsewhere by now, and LMDB would start an empty file there.
    const Result<Environment> opened = open_environment(fmt::format("/proc/self/fd/{}", file_.get()), path_, map_size_);
    if (!opened) return opened.error();
    MDB_txn* begun = nullptr;
    if (const int code = mdb_txn_begin(opened->get(), nullptr, MDB_RDONLY, &begun)) return failed("read", path_, code);
    const Transaction opening(begun, &mdb_txn_abort);
    // Each environment must open the main table, whose handle is the same in all.
    MDB_dbi main = 0;
    if (const int code = mdb_dbi_open(begun, nullptr, 0, &main)) return failed("read", path_, code);
    if (reader_ == nullptr) table_ = main;
    writing_ = *opened;
    return {};
  }

  // These give zero or LMDB's code.
  int begin_reading() {
    MDB_txn* begun = nullptr;
    if (const int code = mdb_txn_begin(writing_.get(), nullptr, MDB_RDONLY, &begun)) return code;
    reader_.reset(begun);
    reading_ = writing_;
    MDB_stat pages{};
    MDB_envinfo file{};
    mdb_stat(begun, table_, &pages);
    mdb_env_info(reading_.get(), &file);
    live_bytes_ = (pages.ms_branch_pages + pages.ms_leaf_pages + pages.ms_overflow_pages) * pages.ms_psize;
    file_bytes_ = (file.me_last_pgno + 1) * pages.ms_psize;
    return 0;
  }

  int commit(const Batch& batch) {
    MDB_txn* begun = nullptr;
    if (const int code = mdb_txn_begin(writing_.get(), nullptr, 0, &begun)) return code;
    Transaction writer(begun, &mdb_txn_abort);
    for (const auto& [name, text] : batch) {
      if (const int code = change(begun, name, text)) return code;
    }
    if (const int code = change(begun, lmdb_file::kCommitKey, pack(uint64_t{mdb_txn_id(begun)}))) return code;
    return mdb_txn_commit(writer.release());
  }

  int change(MDB_txn* writer, std::string_view name, const std::optional<std::string>& text) const {
    MDB_val key = to_value(name);
    MDB_val value = {text ? text->size() + lmdb_file::kChecksumSize : 0, nullptr};
    const int code = text ? mdb_put(writer, table_, &key, &value, MDB_RESERVE) : mdb_del(writer, table_, &key, nullptr);
    if (text && code == 0) lmdb_file::wrap(name, *text, static_cast<char*>(value.mv_data));
    return code == MDB_NOTFOUND ? 0 : code;
  }

  // A damaged table must not pass for one that lacks the key.
  bool found(int code) const {
    if (code != 0 && code != MDB_NOTFOUND) {
      check(false, fmt::format("{} is readable, but: {}", path_, mdb_strerror(code)).c_str());
    }
    return code == 0;
  }

  // The next start finds the damage too, and deals with it.
  std::string_view checked(std::string_view key, const MDB_val& stored) const {
    const std::optional<std::string_view> value = lmdb_file::unwrap(key, to_view(stored));
    if (!value) check(false, fmt::format("{} is not damaged while it is in use", path_).c_str());
    return *value;
  }

  std::string path_;
  UniqueFd file_;
  size_t map_size_;
  Environment writing_;
  Environment reading_;
  Transaction reader_{nullptr, &mdb_txn_abort};
  MDB_dbi table_ = 0;
  uint64_t live_bytes_ = 0;
  uint64_t file_bytes_ = 0;
};

// A full disk or a crash may tear a file's first pages, which would pass for damage. So it gets its name once it is
// whole.
Result<void> create_if_missing(const std::string& path) {
  if (access(path.c_str(), F_OK) == 0 || errno != ENOENT) return {};
  const std::string draft = path + ".new";
  unlink(draft.c_str());
  const Result<Environment> environment = open_environment(draft, draft, with_room(0));
  if (!environment) return environment.error();
  if (const int code = mdb_env_sync(environment->get(), 1)) return failed("create", path, code);
  if (std::rename(draft.c_str(), path.c_str()) != 0) return failed("create", path, errno);
  return {};
}

}  // namespace

Result<std::unique_ptr<Table>> open_lmdb_table(const std::string& path) {
  if (const Result<void> usable = check_lmdb_version(); !usable) return usable.error();
  if (const Result<void> made = create_if_missing(path); !made) return made.error();
  const Result<void> sound = lmdb_file::inspect(path, [](std::string_view /*key*/, std::string_view /*value*/) {});
  if (!sound) return sound.error();
  struct stat file{};
  if (stat(path.c_str(), &file) != 0) return failed("open", path, errno);
  auto table = std::make_unique<LmdbTable>(path, with_room(file.st_size));
  if (const Result<void> opened = table->open(); !opened) return opened.error();
  return std::unique_ptr<Table>(std::move(table));
}

}  // namespace tailorfs
