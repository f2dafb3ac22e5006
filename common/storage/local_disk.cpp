#include "common/storage/local_disk.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/file.h>
#include <sys/stat.h>
#include <sys/uio.h>

#include <cerrno>
#include <filesystem>

#include "common/base/unique_fd.h"
#include "common/storage/lmdb_table.h"

namespace tailorfs {
namespace {

namespace fs = std::filesystem;

Error failed(std::string_view verb, const fs::path& path, int code = errno) {
  return system_error(fmt::format("cannot {} {}", verb, path.string()), code);
}

Result<void> make_folders(const fs::path& path) {
  if (mkdir(path.c_str(), 0700) == 0 || errno == EEXIST) return {};
  if (errno != ENOENT || path.parent_path() == path || !path.has_parent_path()) return failed("create", path);
  if (auto made = make_folders(path.parent_path()); !made) return made;
  if (mkdir(path.c_str(), 0700) == 0 || errno == EEXIST) return {};
  return failed("create", path);
}

Result<void> sync_path(const fs::path& path) {
  const UniqueFd folder(open(path.c_str(), O_RDONLY | O_DIRECTORY | O_CLOEXEC));
  if (!folder || fsync(folder.get()) != 0) return failed("sync", path);
  return {};
}

class LocalFile final : public File {
 public:
  LocalFile(UniqueFd fd, std::string path) : fd_(std::move(fd)), path_(std::move(path)) {}

  Result<size_t> read(uint64_t offset, std::span<char> into) override {
    size_t done = 0;
    while (done < into.size()) {
      const ssize_t size = pread(fd_.get(), into.data() + done, into.size() - done, static_cast<off_t>(offset + done));
      if (size == 0) break;
      if (size < 0 && errno != EINTR) return failed("read", path_);
      if (size > 0) done += size;
    }
    return done;
  }

  bool read_from_memory(uint64_t offset, std::span<char> into) override {
    const iovec part{into.data(), into.size()};
    return preadv2(fd_.get(), &part, 1, static_cast<off_t>(offset), RWF_NOWAIT) == static_cast<ssize_t>(into.size());
  }

  Result<void> write(uint64_t offset, std::string_view data) override {
    for (size_t done = 0; done < data.size();) {
      const ssize_t size = pwrite(fd_.get(), data.data() + done, data.size() - done, static_cast<off_t>(offset + done));
      if (size < 0 && errno != EINTR) return failed("write", path_);
      if (size > 0) done += size;
    }
    return {};
  }

  Result<void> reserve(uint64_t offset, uint64_t size) override {
    const int status = fallocate(fd_.get(), FALLOC_FL_KEEP_SIZE, static_cast<off_t>(offset), static_cast<off_t>(size));
    return status != 0 && errno == EOPNOTSUPP ? Result<void>() : outcome("reserve space in", status);
  }

  Result<void> discard(uint64_t offset, uint64_t size) override {
    constexpr int kPunch = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    return outcome("free space in", fallocate(fd_.get(), kPunch, static_cast<off_t>(offset), static_cast<off_t>(size)));
  }

  Result<void> truncate(uint64_t size) override {
    return outcome("resize", ftruncate(fd_.get(), static_cast<off_t>(size)));
  }

  Result<uint64_t> size() override {
    struct stat status{};
    if (fstat(fd_.get(), &status) != 0) return failed("measure", path_);
    return static_cast<uint64_t>(status.st_size);
  }

  Result<void> sync() override { return outcome("sync", fdatasync(fd_.get())); }

 private:
  Result<void> outcome(std::string_view verb, int status) const {
    if (status == 0) return {};
    const int code = errno;
    return failed(verb, path_, code);
  }

  UniqueFd fd_;
  std::string path_;
};

class LocalDisk final : public Disk {
 public:
  LocalDisk(fs::path root, UniqueFd lock) : root_(std::move(root)), lock_(std::move(lock)) {}

  Result<std::shared_ptr<File>> open_file(const std::string& name, Open how) override {
    std::string path = path_of(name);
    const int flags = O_RDWR | O_CLOEXEC | (how == Open::or_create ? O_CREAT : 0);
    UniqueFd fd(open(path.c_str(), flags, 0600));
    if (!fd && errno == ENOENT && how == Open::or_create) {
      if (auto made = make_folders(fs::path(path).parent_path()); !made) return made.error();
      fd = UniqueFd(open(path.c_str(), flags, 0600));
    }
    if (const int code = errno; !fd) return failed("open", path, code);
    return std::shared_ptr<File>(std::make_shared<LocalFile>(std::move(fd), std::move(path)));
  }

  Result<std::unique_ptr<Table>> open_table(const std::string& name) override {
    auto table = open_lmdb_table(path_of(name));
    if (!table) return table;
    if (auto synced = sync_path(root_); !synced) return synced.error();
    return table;
  }

  Result<void> remove(const std::string& name) override {
    const fs::path path = root_ / name;
    if (unlink(path.c_str()) != 0 && errno != ENOENT) return failed("remove", path);
    return {};
  }

  Result<std::vector<std::string>> list(const std::string& folder) override {
    std::vector<std::string> names;
    std::error_code failure;
    for (fs::directory_iterator entry(root_ / folder, failure), end; entry != end; entry.increment(failure)) {
      names.push_back(entry->path().filename());
    }
    if (failure && failure.value() != ENOENT) return failed("list", root_ / folder, failure.value());
    return names;
  }

  Result<void> sync_folder(const std::string& folder) override {
    Result<void> synced = sync_path(root_ / folder);
    for (fs::path path = folder; synced && !path.empty();) {
      path = path.parent_path();
      synced = sync_path(root_ / path);
    }
    if (synced || (synced.error().code != EMFILE && synced.error().code != ENFILE)) return synced;
    // Slower, but it needs no new descriptor.
    return syncfs(lock_.get()) == 0 ? Result<void>() : failed("sync", root_);
  }

  std::string path_of(const std::string& name) const override { return root_.string() + "/" + name; }

 private:
  fs::path root_;
  UniqueFd lock_;
};

}  // namespace

Result<std::unique_ptr<Disk>> open_local_disk(const std::string& path) {
  if (auto made = make_folders(path); !made) return made.error();
  const fs::path lock_path = fs::path(path) / "lock";
  UniqueFd lock(open(lock_path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
  if (!lock) return failed("open", lock_path);
  if (flock(lock.get(), LOCK_EX | LOCK_NB) != 0) {
    if (errno != EWOULDBLOCK) return failed("lock", lock_path);
    std::string holder(16, 0);
    holder.resize(std::max<ssize_t>(pread(lock.get(), holder.data(), holder.size(), 0), 0));
    return Error{EBUSY, fmt::format("{} is in use by process {}", path, holder.empty() ? "unknown" : holder)};
  }
  // The number serves only that message, so a full disk must not stop us here.
  const std::string pid = std::to_string(getpid());
  if (ftruncate(lock.get(), 0) == 0) std::ignore = pwrite(lock.get(), pid.data(), pid.size(), 0);
  return std::unique_ptr<Disk>(std::make_unique<LocalDisk>(path, std::move(lock)));
}

}  // namespace tailorfs
