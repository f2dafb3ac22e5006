#include "sessions/os/mount_table.h"

#include <algorithm>
#include <filesystem>

#include "sessions/os/paths.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

constexpr size_t kLargestTable = 64 * MiB;
constexpr int kMostSymlinks = 40;
constexpr std::string_view kStandardNfsPort = "2049";  // The kernel does not list it.

// The kernel writes white space and backslashes as three octal digits: "\040".
std::string unescape(std::string_view field) {
  std::string text;
  while (!field.empty()) {
    const auto code =
        field.starts_with('\\') && field.size() >= 4 ? parse_number<uint8_t>(field.substr(1, 3), 8) : std::nullopt;
    text += code ? static_cast<char>(*code) : field.front();
    field.remove_prefix(code ? 4 : 1);
  }
  return text;
}

// "36 35 0:52 / /mnt rw shared:1 - fuse.tailorfs SOURCE rw,user_id=0"; see proc(5).
std::optional<Mount> parse_line(std::string_view line) {
  const size_t dash = line.find(" - ");
  if (dash == std::string_view::npos) return std::nullopt;
  const auto before = split(line.substr(0, dash), ' ');
  const auto after = split(line.substr(dash + 3), ' ');
  if (before.size() < 5 || after.size() < 2) return std::nullopt;
  return Mount{.device = std::string(before[2]),
               .point = unescape(before[4]),
               .type = std::string(after.front()),
               .source = after.size() > 2 ? unescape(after[1]) : "",
               .options = std::string(after.back()),
               .root = unescape(before[3])};
}

std::optional<std::string_view> option(std::string_view options, std::string_view name_and_equals) {
  for (const std::string_view each : split(options, ',')) {
    if (each.starts_with(name_and_equals)) return each.substr(name_and_equals.size());
  }
  return std::nullopt;
}

// Puts the names of `path` on a stack, the first on top.
void push_names(std::vector<std::string>& stack, std::string_view path) {
  const auto names = split(path, '/');
  for (size_t i = names.size(); i > 0; --i) stack.emplace_back(names[i - 1]);
}

}  // namespace

std::optional<Address> Mount::nfs_address() const {
  const std::string_view port = option(options, "port=").value_or(kStandardNfsPort);
  const auto host = option(options, "addr=");
  const auto number = parse_number<uint16_t>(port);
  if (type != "nfs" || !host || !number || option(options, "mountport=") != port) return std::nullopt;
  return Address{std::string(*host), *number};
}

std::string Mount::path_in_export(std::string_view path) const {
  std::string top = root;
  if (!is_our_fuse() && root == "/") {
    // NFS may show the folder in its source instead: "HOST:/SESSION/FOLDER".
    const size_t slash = source.find('/', source.find(":/") + 2);
    top = slash == std::string::npos ? "" : source.substr(slash);
  }
  std::string joined;
  for (const std::string_view part : {std::string_view(top), path.substr(point.size())}) {
    for (const std::string_view name : split(part, '/')) joined.append("/").append(name);
  }
  return joined.empty() ? "/" : joined;
}

MountTable MountTable::read() {
  const Result<std::string> text = read_file("/proc/self/mountinfo", kLargestTable);
  return MountTable(text ? *text : "");
}

MountTable::MountTable(std::string_view mountinfo) {
  for (const std::string_view line : split(mountinfo, '\n')) {
    if (auto mount = parse_line(line)) mounts_.push_back(std::move(*mount));
  }
}

std::string MountTable::resolve(std::string_view path) const {
  std::vector<std::string> names;
  push_names(names, absolute_path(path));
  std::string resolved = "/";
  for (int symlinks = 0; !names.empty();) {
    const std::string name = std::move(names.back());
    names.pop_back();
    const std::string next = name == ".." ? parent_folder(resolved) : absolute_path(name, resolved);
    std::error_code no_symlink;
    const std::string target = find(next) ? "" : std::filesystem::read_symlink(next, no_symlink).string();
    if (target.empty() || ++symlinks > kMostSymlinks) {
      resolved = next;
    } else {
      if (target.starts_with('/')) resolved.resize(1);
      push_names(names, target);
    }
  }
  return resolved;
}

std::optional<Mount> MountTable::find(std::string_view path) const {
  const Mount* deepest = nullptr;
  for (const Mount& mount : mounts_) {
    // Of two mounts at one place, the later covers the earlier.
    if (is_within(path, mount.point) && (deepest == nullptr || mount.point.size() >= deepest->point.size()))
      deepest = &mount;
  }
  if (deepest == nullptr || !deepest->is_ours()) return std::nullopt;
  return *deepest;
}

std::optional<Mount> MountTable::sibling_of(const Mount& mount) const {
  const auto found = std::ranges::find_if(mounts_, [&mount](const Mount& other) {
    const bool same_port = mount.nfs_address() && other.nfs_address() == mount.nfs_address();
    return other.point != mount.point && (other.device == mount.device || same_port);
  });
  if (found == mounts_.end()) return std::nullopt;
  return *found;
}

}  // namespace tailorfs
