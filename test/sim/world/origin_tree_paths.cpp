// Filling and inspecting the tree by paths.
#include <fmt/format.h>

#include "test/sim/world/origin_tree.h"

namespace tailorfs::sim {

std::optional<Handle> OriginTree::find(std::string_view path) {
  if (path.empty()) return root();
  const auto [folder, name] = split_path(path);
  const std::optional<Handle> directory = find(folder);
  const Node* node = directory ? child(*node_of(*directory), name) : nullptr;
  if (node == nullptr) return std::nullopt;
  return handle_of(node->serial);
}

OriginTree::Node& OriginTree::make(std::string_view path, FileType type) {
  if (const std::optional<Handle> found = find(path)) return *node_of(*found);
  const auto [folder, name] = split_path(path);
  Node& directory = make(folder, FileType::directory);
  Node& node = new_node(kOwner, type);
  node.attributes.mode = 0755;
  attach(directory, name, node);
  return node;
}

void OriginTree::put(std::string_view path, std::string content, uint32_t mode) {
  Node& node = make(path, FileType::regular);
  node.data = std::move(content);
  node.on_disk.reset();
  node.attributes.mode = mode;
  touch(node);
}

std::optional<std::string> OriginTree::content(std::string_view path) {
  const std::optional<Handle> file = find(path);
  if (!file) return std::nullopt;
  return node_of(*file)->data;
}

std::set<std::string> OriginTree::names_in(std::string_view folder) {
  std::set<std::string> names;
  for (const auto& [name, entry] : node_of(find(folder).value())->entries) names.insert(name);
  return names;
}

std::pair<std::string, std::string> split_path(std::string_view path) {
  const size_t slash = path.rfind('/');
  if (slash == std::string_view::npos) return {"", std::string(path)};
  return {std::string(path.substr(0, slash)), std::string(path.substr(slash + 1))};
}

std::string OriginTree::dump(const std::string& folder) {
  std::string text;
  for (const auto& [name, entry] : node_of(find(folder).value())->entries) {
    const std::string path = (folder.empty() ? "" : folder + "/") + name;
    const Node& node = nodes_.at(entry.node);
    const Attributes& file = node.attributes;
    // Only a time that a test has given is this early.
    const auto seconds = std::chrono::duration_cast<std::chrono::seconds>(file.mtime.time_since_epoch());
    text += fmt::format("{} type {} mode {:o} owner {}:{} links {} mtime {} {}\n", path, static_cast<int>(file.type),
                        file.mode, file.uid, file.gid, file.links, seconds < 1000h ? seconds.count() : -1,
                        to_hex(node.data));
    if (node.is_directory()) text += dump(path);
  }
  return text;
}

}  // namespace tailorfs::sim
