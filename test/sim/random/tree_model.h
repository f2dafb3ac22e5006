#pragma once

#include <map>
#include <set>
#include <string>

#include "test/sim/world/origin_tree.h"

namespace tailorfs::sim {

// What a tree should hold.
class TreeModel {
 public:
  static constexpr const char* kFolder = "/";  // The content of a folder. No file has it.

  // As the origin has the tree below `top`.
  static TreeModel of(OriginTree& origin, const std::string& top);

  bool has(const std::string& path) const { return contents_.contains(path); }
  bool is_folder(const std::string& path) const { return has(path) && contents_.at(path) == kFolder; }
  // A file's content, a folder's names, or "missing".
  std::string show(const std::string& path) const;
  std::set<std::string> names_in(const std::string& folder) const;
  std::string& content(const std::string& path) { return contents_[path]; }
  void remove(const std::string& path) { contents_.erase(path); }
  void rename(const std::string& from, const std::string& to);
  std::string describe() const;

  bool operator==(const TreeModel&) const = default;

 private:
  std::map<std::string, std::string> contents_;
};

std::string show_names(const std::set<std::string>& names);

}  // namespace tailorfs::sim
