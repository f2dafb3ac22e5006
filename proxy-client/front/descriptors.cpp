#include "proxy-client/front/descriptors.h"

#include <fcntl.h>
#include <fmt/core.h>

#include <array>
#include <charconv>
#include <filesystem>

#include "common/unique_fd.h"

namespace tailorfs {
namespace {

constexpr size_t kMostDescriptors = 256;

class DescriptorInfo {
 public:
  explicit DescriptorInfo(const std::string& path) {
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

}  // namespace

std::optional<uint64_t> mount_id_at(const std::string& path) {
  const UniqueFd place(open(path.c_str(), O_PATH | O_CLOEXEC));
  return DescriptorInfo(fmt::format("/proc/self/fdinfo/{}", place.get())).field("mnt_id");
}

bool has_writable_descriptor(pid_t thread, uint64_t mount_id, uint64_t file_id) {
  std::error_code failure;
  std::filesystem::directory_iterator entry(fmt::format("/proc/{}/fdinfo", thread), failure);
  for (size_t seen = 0; entry != end(entry) && seen < kMostDescriptors; entry.increment(failure), ++seen) {
    const DescriptorInfo info(entry->path());
    if (info.field("mnt_id") == mount_id && info.field("ino") == file_id &&
        (info.field("flags", 8).value_or(O_RDONLY) & O_ACCMODE) != O_RDONLY) {
      return true;
    }
  }
  return false;
}

}  // namespace tailorfs
