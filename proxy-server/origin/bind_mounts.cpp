#include "proxy-server/origin/bind_mounts.h"

#include <fcntl.h>
#include <fmt/format.h>
#include <poll.h>

#include <algorithm>
#include <sstream>
#include <vector>

#include "common/base/hash.h"
#include "proxy-server/origin/local_tree.h"

namespace tailorfs {
namespace {

// A line of mountinfo. Both paths end in a slash, so a path lies in another if it starts with it.
struct MountLine {
  uint64_t id = 0;
  uint64_t parent = 0;
  std::string device;
  std::string source;  // Within its file system.
  std::string point;
  std::string options;

  bool has(std::string_view option) const { return options.find(option) != std::string::npos; }
  bool is_read_only() const { return options.starts_with("ro"); }
  bool has_rules_of(const MountLine& other) const {
    return is_read_only() == other.is_read_only() && has("noexec") == other.has("noexec") && !has("idmapped") &&
           !other.has("idmapped");
  }
};

// As mountinfo spells it.
std::string escape_mount_path(std::string_view path) {
  std::string escaped;
  for (const char c : path) {
    escaped += std::string_view(" \t\n\\").find(c) == std::string_view::npos ? std::string(1, c)
                                                                             : fmt::format("\\{:03o}", int{c});
  }
  return escaped;
}

void end_with_slash(std::string& path) {
  if (!path.ends_with('/')) path += '/';
}

// The export itself, as if it were a mount, and then the mounts inside it, with their points relative to it. Of two
// that show the same files, the first to be listed is no alias.
std::vector<MountLine> mounts_of_export(const std::string& table, uint64_t root_mount, std::string root) {
  end_with_slash(root);
  std::vector<MountLine> mounts{{.id = root_mount}};
  std::istringstream lines(table);
  for (std::string text; std::getline(lines, text);) {
    MountLine mount;
    std::istringstream(text) >> mount.id >> mount.parent >> mount.device >> mount.source >> mount.point >>
        mount.options;
    end_with_slash(mount.source);
    end_with_slash(mount.point);
    if (mount.id == root_mount && root.starts_with(mount.point)) {
      mount.source += root.substr(mount.point.size());
      mount.point.clear();
      mounts.front() = std::move(mount);
    } else if (mount.point.starts_with(root) && mount.point != root) {
      mount.point.erase(0, root.size());
      mounts.push_back(std::move(mount));
    }
  }
  std::ranges::sort(mounts.begin() + 1, mounts.end(), {}, [](const MountLine& mount) {
    return std::tuple<size_t, bool, std::string_view>(mount.source.size(), mount.is_read_only(), mount.point);
  });
  return mounts;
}

// The mount that a walk to `path` ends in.
const MountLine* mount_at(const std::vector<MountLine>& mounts, std::string_view path) {
  const MountLine* reached = &mounts.front();
  for (size_t depth = 1; depth < mounts.size(); ++depth) {
    const MountLine* next = nullptr;
    for (const MountLine& mount : std::span(mounts).subspan(1)) {
      const bool is_on_the_way = mount.parent == reached->id && path.starts_with(mount.point);
      if (is_on_the_way && (next == nullptr || mount.point.size() < next->point.size())) next = &mount;
    }
    if (next == nullptr) break;
    reached = next;
  }
  return reached;
}

bool shows_files_of(const std::vector<MountLine>& mounts, const MountLine& first, const MountLine& second) {
  if (first.device != second.device) return false;
  if (!second.source.starts_with(first.source)) return first.source.starts_with(second.source);
  return mount_at(mounts, first.point + second.source.substr(first.source.size())) == &first;
}

}  // namespace

BindMounts::BindMounts(int root, uint64_t root_mount)
    : root_(root), root_mount_(root_mount), table_(open("/proc/self/mountinfo", O_RDONLY | O_CLOEXEC)) {}

Result<std::optional<BindMounts::Alias>> BindMounts::find(uint64_t mount) {
  if (mount == root_mount_) return std::optional<Alias>();
  const std::lock_guard lock(mutex_);
  pollfd change{.fd = table_.get(), .events = POLLPRI};
  if (poll(&change, 1, 0) != 0) is_current_ = false;
  if (!is_current_) {
    if (const Result<void> read = read_table(); !read) return read.error();
    is_current_ = true;
  }
  const auto alias = aliases_.find(mount);
  return alias == aliases_.end() ? std::nullopt : std::optional(alias->second);
}

Result<void> BindMounts::read_table() {
  const Result<std::string> root = path_of_descriptor(root_);
  if (!root) return root.error();
  std::string table;
  std::array<char, 16 * KiB> buffer{};
  while (true) {
    const ssize_t size = pread(table_.get(), buffer.data(), buffer.size(), std::ssize(table));
    if (size < 0) return last_error();
    if (size == 0) break;
    table.append(buffer.data(), size);
  }

  const std::vector<MountLine> mounts = mounts_of_export(table, root_mount_, escape_mount_path(*root));
  aliases_.clear();
  for (auto mount = mounts.begin(); mount != mounts.end(); ++mount) {
    const auto first = std::find_if(mounts.begin(), mount,
                                    [&](const MountLine& earlier) { return shows_files_of(mounts, earlier, *mount); });
    if (first != mount) aliases_[mount->id] = {hash64(mount->point), !mount->has_rules_of(*first)};
  }
  return {};
}

}  // namespace tailorfs
