#include "proxy-client/front/fuse/descriptors.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <sys/stat.h>

#include <array>
#include <charconv>
#include <filesystem>
#include <fstream>
#include <map>

#include "common/base/unique_fd.h"

namespace tailorfs {
namespace {

constexpr size_t kDescriptorsSearched = 4096;

// The start of a file of labelled numbers.
class ProcInfo {
 public:
  explicit ProcInfo(const std::string& path) {
    const UniqueFd info(open(path.c_str(), O_RDONLY | O_CLOEXEC));
    text_.resize(info ? std::max<ssize_t>(read(info.get(), text_.data(), text_.size()), 0) : 0);
  }

  std::optional<uint64_t> field(std::string_view name, int base = 10) const {
    const std::string label = fmt::format("\n{}:\t", name);
    const size_t at = text_.find(label);
    if (at == std::string::npos) return std::nullopt;
    uint64_t value = 0;
    const auto parsed = std::from_chars(&text_[at + label.size()], text_.data() + text_.size(), value, base);
    return parsed.ec == std::errc() ? std::optional(value) : std::nullopt;
  }

 private:
  std::string text_ = std::string(256, 0);
};

// As "major:minor", or empty. Each mount namespace and each bind mount has ids of its own.
std::string device_of_mount(const std::string& process, std::optional<uint64_t> mount_id) {
  std::ifstream mounts(fmt::format("/proc/{}/mountinfo", process));
  std::string parent;
  std::string device;
  std::string rest;
  for (uint64_t id = 0; mounts >> id >> parent >> device && std::getline(mounts, rest);) {
    if (id == mount_id) return device;
  }
  return "";
}

bool is_same_file_system(pid_t thread, std::optional<uint64_t> theirs, uint64_t ours) {
  if (theirs == ours) return true;
  const std::string device = device_of_mount(std::to_string(thread), theirs);
  return !device.empty() && device == device_of_mount("self", ours);
}

// Before Linux 5.14, fdinfo does not tell. FUSE answers this from the kernel's cache.
std::optional<uint64_t> file_id_of(pid_t thread, const std::string& descriptor) {
  const std::string link = fmt::format("/proc/{}/fd/{}", thread, descriptor);
  struct statx found{};
  if (statx(AT_FDCWD, link.c_str(), AT_STATX_DONT_SYNC, STATX_INO, &found) != 0) return std::nullopt;
  return found.stx_ino;
}

}  // namespace

pid_t process_of(pid_t thread) {
  return static_cast<pid_t>(ProcInfo(fmt::format("/proc/{}/status", thread)).field("Tgid").value_or(thread));
}

std::optional<uint64_t> mount_id_at(const std::string& path) {
  const UniqueFd place(open(path.c_str(), O_PATH | O_CLOEXEC));
  return ProcInfo(fmt::format("/proc/self/fdinfo/{}", place.get())).field("mnt_id");
}

bool has_writable_descriptor(pid_t thread, uint64_t mount_id, uint64_t file_id) {
  std::map<std::optional<uint64_t>, bool> is_ours;  // By mount, since each costs a pass over the mount table.
  std::error_code failure;
  std::filesystem::directory_iterator entry(fmt::format("/proc/{}/fdinfo", thread), failure);
  for (size_t seen = 0; entry != end(entry) && seen < kDescriptorsSearched; entry.increment(failure), ++seen) {
    const ProcInfo info(entry->path());
    const uint64_t flags = info.field("flags", 8).value_or(O_RDONLY);
    if ((flags & O_ACCMODE) == O_RDONLY || (flags & O_APPEND) != 0) continue;
    if (info.field("ino").value_or(file_id) != file_id) continue;
    // The mount comes first, because another file system might make us wait.
    const auto [mount, is_new] = is_ours.try_emplace(info.field("mnt_id"));
    if (is_new) mount->second = is_same_file_system(thread, mount->first, mount_id);
    if (mount->second && file_id_of(thread, entry->path().filename()) == file_id) return true;
  }
  return false;
}

bool may_write_to(pid_t thread, uint64_t file_id) {
  std::error_code failure;
  std::filesystem::directory_iterator entry(fmt::format("/proc/{}/fdinfo", thread), failure);
  for (size_t seen = 0; entry != end(entry); entry.increment(failure)) {
    const ProcInfo info(entry->path());
    const bool writes = (info.field("flags", 8).value_or(O_WRONLY) & O_ACCMODE) != O_RDONLY;
    if ((writes && info.field("ino").value_or(file_id) == file_id) || ++seen == kDescriptorsSearched) return true;
  }
  return static_cast<bool>(failure);
}

}  // namespace tailorfs
