#include "common/lmdb_table.h"

#include <fcntl.h>
#include <fmt/core.h>
#include <lmdb.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include <cerrno>
#include <cstdio>

#include "common/bytes.h"
#include "common/lmdb_file.h"
#include "common/pack.h"

namespace tailorfs {
namespace {

// Address space, not memory or disk. It is halved until the system grants it.
constexpr size_t kMapSize = 256 * GiB;
constexpr size_t kLeastMapSize = 64 * MiB;

using Environment = std::unique_ptr<MDB_env, void (*)(MDB_env*)>;
using Transaction = std::unique_ptr<MDB_txn, void (*)(MDB_txn*)>;

MDB_val to_value(std::string_view text) { return {text.size(), const_cast<char*>(text.data())}; }
std::string_view to_view(const MDB_val& value) { return {static_cast<const char*>(value.mv_data), value.mv_size}; }

Error failed(std::string_view verb, const std::string& path, int code) {
  // LMDB calls a short write an I/O error.
  if (struct statvfs disk{}; code == EIO && statvfs(path.c_str(), &disk) == 0 && disk.f_bavail == 0) code = ENOSPC;
  const int error = code > 0 ? code : code == MDB_MAP_FULL ? ENOSPC : EIO;
  return {error, fmt::format("cannot {} {}: {}", verb, path, mdb_strerror(code))};
}

// LMDB's own locks are off (MDB_NOLOCK). That is safe because a commit leaves the pages of the one before it alone,
// and Store moves the single reader forward after each commit.
class LmdbTable final : public Table {
 public:
  LmdbTable(std::string path, Environment environment, Transaction reader, MDB_dbi table)
      : path_(std::move(path)), environment_(std::move(environment)), reader_(std::move(reader)), table_(table) {}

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
    MDB_txn* begun = nullptr;
    if (const int code = mdb_txn_begin(environment_.get(), nullptr, 0, &begun)) return failed("write", path_, code);
    Transaction writer(begun, &mdb_txn_abort);
    for (const auto& [name, text] : batch) {
      if (const int code = change(begun, name, text)) return failed("write", path_, code);
    }
    if (const int code = change(begun, lmdb_file::kCommitKey, pack(uint64_t{mdb_txn_id(begun)})))
      return failed("write", path_, code);
    if (const int code = mdb_txn_commit(writer.release())) return failed("write", path_, code);
    return {};
  }

  void refresh() override {
    mdb_txn_reset(reader_.get());
    found(mdb_txn_renew(reader_.get()));
    measure();
  }

  uint64_t live_bytes() override { return live_bytes_; }
  uint64_t file_bytes() override { return file_bytes_; }

  void measure() {
    MDB_stat pages{};
    MDB_envinfo file{};
    mdb_stat(reader_.get(), table_, &pages);
    mdb_env_info(environment_.get(), &file);
    live_bytes_ = (pages.ms_branch_pages + pages.ms_leaf_pages + pages.ms_overflow_pages) * pages.ms_psize;
    file_bytes_ = (file.me_last_pgno + 1) * pages.ms_psize;
  }

 private:
  // Gives zero or LMDB's code.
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
  Environment environment_;
  Transaction reader_;
  MDB_dbi table_;
  uint64_t live_bytes_ = 0;
  uint64_t file_bytes_ = 0;
};

Result<Environment> open_environment(const std::string& path) {
  for (size_t size = kMapSize;; size /= 2) {
    MDB_env* made = nullptr;
    if (const int code = mdb_env_create(&made)) return failed("open", path, code);
    Environment environment(made, &mdb_env_close);
    mdb_env_set_mapsize(made, size);
    const int code = mdb_env_open(made, path.c_str(), MDB_NOSUBDIR | MDB_NOLOCK | MDB_NOTLS | MDB_NORDAHEAD, 0600);
    if (code == ENOMEM && size > kLeastMapSize) continue;
    if (code != 0) return failed("open", path, code);
    int fd = -1;
    if (mdb_env_get_fd(made, &fd) == 0) fcntl(fd, F_SETFD, FD_CLOEXEC);
    return environment;
  }
}

// A full disk or a crash may tear a file's first pages, which would pass for damage. So it gets its name once it is
// whole.
Result<void> create_if_missing(const std::string& path) {
  if (access(path.c_str(), F_OK) == 0 || errno != ENOENT) return {};
  const std::string draft = path + ".new";
  unlink(draft.c_str());
  const Result<Environment> environment = open_environment(draft);
  if (!environment) return environment.error();
  if (const int code = mdb_env_sync(environment->get(), 1)) return failed("create", path, code);
  if (std::rename(draft.c_str(), path.c_str()) != 0) return failed("create", path, errno);
  return {};
}

}  // namespace

Result<std::unique_ptr<Table>> open_lmdb_table(const std::string& path) {
  if (const Result<void> made = create_if_missing(path); !made) return made.error();
  const Result<void> sound = lmdb_file::inspect(path, [](std::string_view /*key*/, std::string_view /*value*/) {});
  if (!sound) return sound.error();
  Result<Environment> environment = open_environment(path);
  if (!environment) return environment.error();
  MDB_txn* begun = nullptr;
  if (const int code = mdb_txn_begin(environment->get(), nullptr, MDB_RDONLY, &begun))
    return failed("read", path, code);
  Transaction reader(begun, &mdb_txn_abort);
  MDB_dbi main = 0;
  if (const int code = mdb_dbi_open(begun, nullptr, 0, &main)) return failed("read", path, code);
  auto table = std::make_unique<LmdbTable>(path, std::move(*environment), std::move(reader), main);
  table->measure();
  return std::unique_ptr<Table>(std::move(table));
}

}  // namespace tailorfs
