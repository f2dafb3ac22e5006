// The operations that change directories.
#include <sys/stat.h>

#include "rpc/fs/listing.h"
#include "test/sim/world/mode_bits.h"
#include "test/sim/world/origin_tree.h"

namespace tailorfs::sim {
namespace {

bool sticky_forbids(const Credential& who, const Attributes& directory, const Attributes& file) {
  return (directory.mode & S_ISVTX) != 0 && !owns(who, directory) && !owns(who, file);
}

// knfsd keeps the verifier of an exclusive create in the file's times.
std::pair<WallTime, WallTime> times_of(Verifier verifier) {
  const auto bits = static_cast<uint64_t>(verifier);
  return {WallTime(std::chrono::seconds(bits >> 32 & INT32_MAX)), WallTime(std::chrono::seconds(bits & INT32_MAX))};
}

}  // namespace

void OriginTree::attach(Node& directory, const std::string& name, Node& node) {
  directory.entries[name] = {node.serial, next_cookie_};
  directory.names_by_cookie[next_cookie_++] = name;
  node.attributes.links += node.is_directory() ? 2 : 1;
  node.attributes.ctime = now();
  node.parent = directory.serial;
  if (node.is_directory()) ++directory.attributes.links;
  touch(directory);
}

void OriginTree::detach(Node& directory, const std::string& name) {
  Node& node = *child(directory, name);
  directory.names_by_cookie.erase(directory.entries.extract(name).mapped().cookie);
  node.attributes.links -= node.is_directory() ? 2 : 1;
  node.attributes.ctime = now();
  if (node.is_directory()) --directory.attributes.links;
  touch(directory);
}

void OriginTree::drop_if_unlinked(const Node& node) {
  if (node.attributes.links > 0) return;
  free_file_ids_.insert(node.attributes.file_id);
  nodes_.erase(Serial{node.serial});
}

Status OriginTree::may_change_name(const Credential& who, const Node* directory, const std::string& name) {
  if (directory == nullptr) return Status::stale;
  if (!directory->is_directory()) return Status::not_directory;
  if (const Status status = check_name(name); status != Status::ok) return status;
  return permits(who, directory->attributes, kWrite | kSearch) ? Status::ok : Status::access;
}

Status OriginTree::create_existing(const Credential& who, Node& node, const CreateArgs& args) {
  const Attributes file = node.stat();
  if (args.type != FileType::regular || file.type != FileType::regular) return Status::exists;
  if (args.mode == CreateMode::unchecked) {
    return args.attributes.size ? set_attributes(who, node, {.size = args.attributes.size}) : Status::ok;
  }
  const bool resent = std::pair(file.atime, file.mtime) == times_of(args.verifier) && file.size == 0;
  return args.mode == CreateMode::exclusive && resent ? Status::ok : Status::exists;
}

CreateReply OriginTree::apply(const Credential& who, const CreateArgs& args) {
  Node* directory = node_of(args.directory);
  auto reply = failure<CreateReply>(may_change_name(who, directory, args.name));
  if (!reply.ok()) return reply;
  reply.directory_wcc.before = Wcc::Before::of(directory->stat());
  Node* node = child(*directory, args.name);
  if (node != nullptr) {
    reply.status = create_existing(who, *node, args);
  } else if (full_) {
    reply.status = Status::no_space;
  } else {
    node = &new_node(who, args.type);
    const uint32_t inherited = directory->attributes.mode & S_ISGID;
    if (inherited != 0) node->attributes.gid = directory->attributes.gid;
    node->attributes.device = args.device;
    node->data = args.target;
    attach(*directory, args.name, *node);
    if (args.type == FileType::regular && args.mode == CreateMode::exclusive) {
      std::tie(node->attributes.atime, node->attributes.mtime) = times_of(args.verifier);
    } else {
      reply.status = set_attributes(who, *node, args.attributes);
    }
    if (node->is_directory()) node->attributes.mode |= inherited;
  }
  reply.directory_wcc.after = directory->stat();
  if (reply.ok()) {
    reply.file = handle_of(node->serial);
    reply.attributes = node->stat();
  }
  return reply;
}

RemoveReply OriginTree::apply(const Credential& who, const RemoveArgs& args) {
  Node* directory = node_of(args.directory);
  auto reply = failure<RemoveReply>(may_change_name(who, directory, args.name));
  if (!reply.ok()) return reply;
  reply.directory_wcc.before = Wcc::Before::of(directory->stat());
  const Node* node = child(*directory, args.name);
  if (node == nullptr) {
    reply.status = Status::no_entry;
  } else if (is_dot_or_dot_dot(args.name)) {
    reply.status = Status::access;
  } else if (node->is_directory() != args.is_directory) {
    reply.status = args.is_directory ? Status::not_directory : Status::is_directory;
  } else if (sticky_forbids(who, directory->attributes, node->attributes)) {
    reply.status = Status::not_owner;
  } else if (!node->entries.empty()) {
    reply.status = Status::not_empty;
  } else {
    detach(*directory, args.name);
    drop_if_unlinked(*node);
  }
  reply.directory_wcc.after = directory->stat();
  return reply;
}

Status OriginTree::may_move(const Credential& who, const Node& moved, const Node& to, const Node* replaced) {
  for (const Node* above = &to; above->serial != kRootSerial; above = &nodes_.at(above->parent)) {
    if (above == &moved) return Status::invalid;
  }
  if (moved.is_directory() && moved.parent != to.serial && !permits(who, moved.attributes, kWrite))
    return Status::access;
  if (replaced == nullptr || replaced == &moved) return Status::ok;
  if (sticky_forbids(who, to.attributes, replaced->attributes)) return Status::not_owner;
  if (moved.is_directory() != replaced->is_directory()) {
    return moved.is_directory() ? Status::not_directory : Status::is_directory;
  }
  return replaced->entries.empty() ? Status::ok : Status::not_empty;
}

RenameReply OriginTree::apply(const Credential& who, const RenameArgs& args) {
  Node* from = node_of(args.from_directory);
  Node* to = node_of(args.to_directory);
  auto reply = failure<RenameReply>(may_change_name(who, from, args.from_name));
  if (reply.ok()) reply.status = may_change_name(who, to, args.to_name);
  if (is_dot_or_dot_dot(args.from_name) || is_dot_or_dot_dot(args.to_name)) reply.status = Status::access;
  if (!reply.ok()) return reply;

  reply.from_wcc.before = Wcc::Before::of(from->stat());
  reply.to_wcc.before = Wcc::Before::of(to->stat());
  Node* moved = child(*from, args.from_name);
  const Node* replaced = child(*to, args.to_name);
  reply.status = moved == nullptr ? Status::no_entry : may_move(who, *moved, *to, replaced);
  if (reply.ok() && sticky_forbids(who, from->attributes, moved->attributes)) reply.status = Status::not_owner;
  if (reply.ok() && moved != replaced) {
    if (replaced != nullptr) {
      detach(*to, args.to_name);
      drop_if_unlinked(*replaced);
    }
    detach(*from, args.from_name);
    attach(*to, args.to_name, *moved);
  }
  reply.from_wcc.after = from->stat();
  reply.to_wcc.after = to->stat();
  return reply;
}

LinkReply OriginTree::apply(const Credential& who, const LinkArgs& args) {
  Node* node = node_of(args.file);
  Node* directory = node_of(args.directory);
  auto reply = failure<LinkReply>(node == nullptr ? Status::stale : may_change_name(who, directory, args.name));
  if (!reply.ok()) return reply;
  reply.directory_wcc.before = Wcc::Before::of(directory->stat());
  if (node->is_directory()) {
    reply.status = Status::is_directory;
  } else if (child(*directory, args.name) != nullptr) {
    reply.status = Status::exists;
  } else {
    attach(*directory, args.name, *node);
  }
  reply.attributes = node->stat();
  reply.directory_wcc.after = directory->stat();
  return reply;
}

}  // namespace tailorfs::sim
