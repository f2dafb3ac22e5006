#include "proxy-client/front/fuse_inodes.h"

#include <algorithm>

namespace tailorfs {
namespace {

constexpr size_t kMaxStepsAhead = 512;
constexpr size_t kMaxMissingNames = 1024;

auto is_name(NodeId directory, const std::string& name) {
  return [directory, &name](const Inode::Name& other) { return other.directory == directory && other.name == name; };
}

}  // namespace

void PageVersion::reset(Version version) {
  version_ = version;
  ahead_.clear();
}

void PageVersion::follow(const Wcc& change) {
  if (version_ == Version::none) return;
  if (!change.before || !change.after || ahead_.size() >= kMaxStepsAhead) return reset(Version::none);
  if (change.before->version == change.after->version) return;
  ahead_[change.before->version] = change.after->version;
  while (const auto step = ahead_.extract(version_)) version_ = step.mapped();
}

void InodeTable::set_root(const Handle& root) {
  inodes_.at(kRootNode).file = root;
  nodes_[root] = kRootNode;
}

Inode* InodeTable::find(NodeId node) {
  const auto found = inodes_.find(node);
  return found == inodes_.end() ? nullptr : &found->second;
}

Inode* InodeTable::find(const Handle& file) {
  const auto found = nodes_.find(file);
  return found == nodes_.end() ? nullptr : find(found->second);
}

Handle InodeTable::child(NodeId directory, const std::string& name) {
  const Inode* parent = find(directory);
  if (parent == nullptr) return {};
  const auto found = parent->children.find(name);
  return found == parent->children.end() ? Handle() : inodes_.at(found->second).file;
}

NodeId InodeTable::remember(const Handle& file) {
  const auto [entry, is_new] = nodes_.try_emplace(file, next_node_);
  Inode& inode = inodes_[entry->second];
  if (is_new) {
    inode.file = file;
    ++next_node_;
  }
  ++inode.lookups;
  return entry->second;
}

void InodeTable::forget(NodeId node, uint64_t lookups) {
  Inode* inode = find(node);
  if (inode == nullptr) return;
  inode->lookups -= std::min(lookups, inode->lookups);
  if (inode->lookups > 0 || node == kRootNode) return;

  for (const Inode::Name& name : inode->names) inodes_.at(name.directory).children.erase(name.name);
  for (const auto& [name, child] : inode->children) std::erase_if(inodes_.at(child).names, is_name(node, name));
  nodes_.erase(inode->file);
  inodes_.erase(node);
}

void InodeTable::bind(NodeId node, Inode::Name name) {
  Inode* parent = find(name.directory);
  if (parent == nullptr) return;
  unbind(name.directory, name.name);
  parent->missing.erase(name.name);
  parent->children.emplace(name.name, node);
  inodes_.at(node).names.push_back(std::move(name));
}

void InodeTable::unbind(NodeId directory, const std::string& name) {
  Inode* parent = find(directory);
  if (parent == nullptr) return;
  if (const auto child = parent->children.extract(name)) {
    std::erase_if(inodes_.at(child.mapped()).names, is_name(directory, child.key()));
  }
}

void InodeTable::move(NodeId from_directory, const std::string& from_name, NodeId to_directory,
                      const std::string& to_name) {
  const Inode* moved = find(child(from_directory, from_name));
  if (moved == nullptr) return unbind(to_directory, to_name);
  const Instant until = std::ranges::find_if(moved->names, is_name(from_directory, from_name))->until;
  unbind(from_directory, from_name);
  bind(nodes_.at(moved->file), {to_directory, to_name, until});
}

bool InodeTable::bind_missing(NodeId directory, const std::string& name, Instant now, Duration lifetime) {
  Inode* parent = find(directory);
  if (parent == nullptr) return false;
  if (parent->missing_until < now) parent->missing.clear();
  if (parent->missing.size() >= kMaxMissingNames && !parent->missing.contains(name)) return false;
  parent->missing.insert(name);
  parent->missing_until = std::max(parent->missing_until, now + lifetime);
  return true;
}

}  // namespace tailorfs
