#include "test/sim/random/tree_model.h"

#include <fmt/format.h>

#include "common/base/hash.h"

namespace tailorfs::sim {

TreeModel TreeModel::of(OriginTree& origin, const std::string& top) {
  TreeModel tree;
  for (std::vector<std::string> left{top}; !left.empty();) {
    const std::string path = std::move(left.back());
    left.pop_back();
    const FileReply file = origin.apply(kOwner, GetattrArgs{origin.find(path).value()});
    const bool is_folder = file.attributes.value().type == FileType::directory;
    tree.content(path) = is_folder ? kFolder : origin.content(path).value();
    if (!is_folder) continue;
    for (const std::string& name : origin.names_in(path)) left.push_back(fmt::format("{}/{}", path, name));
  }
  return tree;
}

std::string show_names(const std::set<std::string>& names) {
  std::string text = "names";
  for (const std::string& name : names) text += " " + name;
  return text;
}

std::string TreeModel::show(const std::string& path) const {
  if (!has(path)) return "missing";
  return is_folder(path) ? show_names(names_in(path)) : contents_.at(path);
}

std::set<std::string> TreeModel::names_in(const std::string& folder) const {
  std::set<std::string> names;
  for (const auto& [path, content] : contents_) {
    if (const auto [parent, name] = split_path(path); parent == folder) names.insert(name);
  }
  return names;
}

void TreeModel::rename(const std::string& from, const std::string& to) {
  for (const std::string& name : names_in(from))
    rename(fmt::format("{}/{}", from, name), fmt::format("{}/{}", to, name));
  contents_[to] = contents_.extract(from).mapped();
}

std::string TreeModel::describe() const {
  std::string text;
  for (const auto& [path, content] : contents_)
    text += fmt::format("\n  {}: {} bytes, {:x}", path, content.size(), hash64(content));
  return text;
}

}  // namespace tailorfs::sim
