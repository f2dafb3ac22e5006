#include "proxy-client/front/fuse/fuse_inodes.h"

#include <algorithm>

namespace tailorfs {
namespace {

constexpr size_t kMaxStepsAhead = 512;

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

Inode* InodeTable::find(const Handle& file) { return find(node_of(file)); }

std::vector<NodeId> InodeTable::all() const {
  std::vector<NodeId> nodes;
  nodes.reserve(inodes_.size());
  for (const auto& [node, inode] : inodes_) nodes.push_back(node);
  return nodes;
}

NodeId InodeTable::node_of(const Handle& file) const {
  const auto found = nodes_.find(file);
  return found == nodes_.end() ? kNoNode : found->second;
}

std::vector<NodeId> InodeTable::nodes_of(const Handle& file) const {
  std::vector<NodeId> nodes;
  if (const NodeId node = node_of(file); node != kNoNode) nodes.push_back(node);
  for (auto old = detached_.lower_bound({file, kNoNode}); old != detached_.end() && old->first == file; ++old)
    nodes.push_back(old->second);
  return nodes;
}

void InodeTable::detach(const Handle& file) {
  if (const auto entry = nodes_.extract(file)) detached_.emplace(file, entry.mapped());
}

Instant InodeTable::lent_until(NodeId directory, const std::string& name) {
  const Inode* parent = find(directory);
  if (parent == nullptr) return {};
  const auto found = parent->children.find(name);
  if (found == parent->children.end()) return {};
  return std::ranges::find_if(inodes_.at(found->second).names, is_name(directory, name))->until;
}

std::vector<std::string> InodeTable::names_lent(NodeId directory, Instant time) {
  std::vector<std::string> names;
  if (const Inode* parent = find(directory)) {
    for (const auto& [name, node] : parent->children) {
      if (lent_until(directory, name) >= time) names.push_back(name);
    }
  }
  return names;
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
  if (node_of(inode->file) == node) nodes_.erase(inode->file);
  if (!detached_.empty()) detached_.erase({inode->file, node});
  inodes_.erase(node);
}

void InodeTable::bind(NodeId node, Inode::Name name) {
  Inode* parent = find(name.directory);
  if (parent == nullptr) return;
  // Keep the later expiry, since the kernel goes by the old one until it has processed our answer.
  name.until = std::max(name.until, lent_until(name.directory, name.name));
  parent->names_until = std::max(parent->names_until, name.until);
  unbind(name.directory, name.name);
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

Instant InodeTable::move(NodeId from_directory, const std::string& from_name, NodeId to_directory,
                         const std::string& to_name) {
  const NodeId moved = node_of(child(from_directory, from_name));
  const Instant until = lent_until(from_directory, from_name);
  unbind(from_directory, from_name);
  unbind(to_directory, to_name);
  if (moved != kNoNode) bind(moved, {to_directory, to_name, until});
  return until;
}

}  // namespace tailorfs
