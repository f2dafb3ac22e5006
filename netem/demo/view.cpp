#include "netem/demo/view.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <cerrno>
#include <csignal>
#include <vector>

#include "rpc/fs/listing.h"
#include "sessions/os/small_file.h"

namespace tailorfs::netem {
namespace {

namespace fs = std::filesystem;

// Kills a child that is still running when its task is cancelled. It does not wait, since the child may be waiting for
// this thread.
struct Child {
  ~Child() {
    if (pid > 0) kill(pid, SIGKILL);
  }
  pid_t pid = 0;
};

// Gives the exit status. What the program prints on standard output is dropped.
Task<Result<int>> run_program(Runtime* runtime, std::vector<std::string> words) {
  std::vector<char*> argv;
  for (std::string& word : words) argv.push_back(word.data());
  argv.push_back(nullptr);
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO, "/dev/null", O_WRONLY, 0);
  Child child;
  const int failure = posix_spawnp(&child.pid, argv[0], &actions, nullptr, argv.data(), environ);
  posix_spawn_file_actions_destroy(&actions);
  if (failure != 0) co_return system_error("cannot run " + words[0], failure);

  int status = 0;
  pid_t ended = 0;
  while ((ended = waitpid(child.pid, &status, WNOHANG)) == 0) co_await runtime->sleep(500us);
  child.pid = 0;
  if (ended < 0 || !WIFEXITED(status)) co_return Error{EINTR, words[0] + " was stopped"};
  co_return WEXITSTATUS(status);
}

class MountedView final : public View {
 public:
  MountedView(Runtime& runtime, fs::path mount_point, fs::path exported)
      : runtime_(runtime), mount_point_(std::move(mount_point)), exported_(std::move(exported)) {}

  Task<Result<bool>> matches_export(std::string name) override {
    const std::vector<std::string> diff{"diff", "-rq", exported_ / name, mount_point_ / name};
    const Result<int> status = co_await run_program(&runtime_, diff);
    if (!status) co_return status.error();
    if (*status > 1) co_return Error{EIO, "diff could not read the mount"};
    co_return *status == 0;
  }

  Task<Result<void>> make_files(std::string folder, size_t count) override {
    return write_with({"sh", "-ec", R"(mkdir "$1"; for name in $(seq "$2"); do echo "$name" >"$1/$name"; done)", "sh",
                       mount_point_ / folder, std::to_string(count)});
  }

  Task<Result<void>> append(std::string name, std::string line) override {
    const std::vector<std::string> shell{"sh", "-c", R"(echo "$1" >>"$2" && sync "$2")",
                                         "sh", line, mount_point_ / name};
    return write_with(shell);
  }

 private:
  Task<Result<void>> write_with(std::vector<std::string> shell) {
    const Result<int> status = co_await run_program(&runtime_, std::move(shell));
    if (!status) co_return status.error();
    if (*status != 0) co_return Error{EIO, "sh could not write to the mount"};
    co_return {};
  }

  Runtime& runtime_;
  fs::path mount_point_;
  fs::path exported_;
};

Error refused(const fs::path& path, Status status) {
  return {to_errno(status), fmt::format("cannot use {} through the cache: {}", path.string(), describe(status))};
}

class DirectView final : public View {
 public:
  DirectView(FileSystem& files, fs::path exported) : files_(files), exported_(std::move(exported)) {}

  Task<Result<bool>> matches_export(std::string name) override {
    const Handle root = co_await files_.root();
    co_return co_await compare(root, exported_ / name);
  }

  Task<Result<void>> make_files(std::string folder, size_t count) override {
    const Handle root = co_await files_.root();
    const CreateArgs mkdir{root, folder, FileType::directory, {.mode = 0755}};
    const CreateReply made = co_await files_.call(caller_, mkdir);
    if (!made.ok() || !made.file) co_return refused(folder, made.status);
    for (size_t number = 1; number <= count; ++number) {
      const CreateArgs create{*made.file, std::to_string(number), FileType::regular, {.mode = 0644}};
      const CreateReply file = co_await files_.call(caller_, create);
      if (!file.ok() || !file.file) co_return refused(create.name, file.status);
      const WriteArgs write{*file.file, 0, Stability::unstable, Bytes(create.name + "\n")};
      const WriteReply written = co_await files_.call(caller_, write);
      if (!written.ok()) co_return refused(create.name, written.status);
    }
    co_return {};
  }

  Task<Result<void>> append(std::string name, std::string line) override {
    const Handle root = co_await files_.root();
    const LookupReply found = co_await look_up(root, name);
    if (!found.ok()) co_return refused(name, found.status);
    WriteArgs write{found.file, found.attributes.value().size, Stability::file_sync, Bytes(line + "\n")};
    while (!write.data.empty()) {
      const WriteReply written = co_await files_.call(caller_, write);
      if (!written.ok()) co_return refused(name, written.status);
      write.offset += written.count;
      write.data = write.data.slice(written.count);
    }
    co_return {};
  }

 private:
  Task<LookupReply> look_up(const Handle& folder, std::string name) {
    return files_.call(caller_, LookupArgs{folder, std::move(name)});
  }

  Task<Result<bool>> compare(Handle parent, fs::path original) {
    const LookupReply found = co_await look_up(parent, original.filename());
    if (!found.ok()) co_return refused(original, found.status);
    if (found.attributes.value().type == FileType::directory) co_return co_await compare_folder(found.file, original);

    const Result<std::string> expected = read_file(original, kMaxTransfer);
    if (!expected) co_return expected.error();
    const ReadArgs args{found.file, 0, kMaxTransfer};
    const ReadReply read = co_await files_.call(caller_, args);
    if (!read.ok()) co_return refused(original, read.status);
    co_return read.data.view() == *expected;
  }

  // The demo's folders fit in one reply.
  Task<Result<bool>> compare_folder(Handle folder, fs::path original) {
    const ReaddirArgs args{.directory = folder, .plus = true};
    const ReaddirReply listing = co_await files_.call(caller_, args);
    if (!listing.ok()) co_return refused(original, listing.status);
    std::error_code ignored;
    auto missing = std::distance(fs::directory_iterator(original, ignored), fs::directory_iterator());
    for (const DirectoryEntry& entry : listing.entries) {
      if (is_dot_or_dot_dot(entry.name)) continue;
      Result<bool> same = co_await compare(folder, original / entry.name);
      if (!same || !*same) co_return same;
      --missing;
    }
    co_return missing == 0;
  }

  FileSystem& files_;
  fs::path exported_;
  Caller caller_{own_credential()};
};

}  // namespace

std::unique_ptr<View> mounted_view(Runtime& runtime, fs::path mount_point, fs::path exported) {
  return std::make_unique<MountedView>(runtime, std::move(mount_point), std::move(exported));
}

std::unique_ptr<View> direct_view(FileSystem& files, fs::path exported) {
  return std::make_unique<DirectView>(files, std::move(exported));
}

}  // namespace tailorfs::netem
