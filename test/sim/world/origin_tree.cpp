#include "test/sim/world/origin_tree.h"

#include <sys/stat.h>

#include "common/base/pack.h"
#include "rpc/fs/listing.h"
#include "test/sim/world/mode_bits.h"

namespace tailorfs::sim {
namespace {

constexpr uint64_t kMaxFileSize = 1 * GiB;

// An owner may read and write whatever the mode is.
Status may_use_data(const Credential& who, const Attributes& file, uint32_t bits) {
  if (file.type == FileType::directory) return Status::is_directory;
  if (file.type != FileType::regular) return Status::invalid;
  const bool runs_it = bits == kRead && permits(who, file, kSearch);
  return owns(who, file) || permits(who, file, bits) || runs_it ? Status::ok : Status::access;
}

void overwrite(std::string& data, uint64_t offset, std::string_view piece) {
  if (piece.empty()) return;
  data.resize(std::max<size_t>(data.size(), offset + piece.size()));
  piece.copy(data.data() + offset, piece.size());
}

}  // namespace

Attributes OriginTree::Node::stat() const {
  Attributes result = attributes;
  const uint64_t listing = entries.size() > 4096 ? 32 * entries.size() : 4096;
  result.size = is_directory() ? listing : data.size();
  result.used = (result.size + 4095) / 4096 * 4096;
  return result;
}

OriginTree::OriginTree(VirtualRuntime& runtime, OriginOptions options) : runtime_(runtime), options_(options) {
  Attributes& top = new_node(kOwner, FileType::directory).attributes;
  top.mode = 0755;
  top.links = 2;
}

Handle OriginTree::handle_of(Serial serial) const {
  return Handle::copy_of(std::string(options_.long_handles ? Handle::kMaxSize - sizeof serial : 12, 'h') +
                         pack(serial));
}

OriginTree::Node* OriginTree::node_of(const Handle& handle) {
  if (handle.view().size() < sizeof(Serial)) return nullptr;
  const auto found = nodes_.find(Unpacker(handle.view().substr(handle.view().size() - sizeof(Serial))).next<Serial>());
  return found != nodes_.end() && handle_of(found->first) == handle ? &found->second : nullptr;
}

OriginTree::Node* OriginTree::child(const Node& directory, const std::string& name) {
  if (is_dot_or_dot_dot(name)) return &nodes_.at(name == "." ? directory.serial : directory.parent);
  const auto found = directory.entries.find(name);
  return found == directory.entries.end() ? nullptr : &nodes_.at(found->second.node);
}

template <class R>
R OriginTree::describe_file(const Handle& file) {
  const Node* node = node_of(file);
  if (node == nullptr) return failure<R>(Status::stale);
  R reply;
  reply.attributes = node->stat();
  return reply;
}

WallTime OriginTree::now() const {
  const WallTime time = runtime_.wall_time() + options_.clock_skew;
  return time - time.time_since_epoch() % options_.tick;
}

void OriginTree::touch(Node& node) const { node.attributes.mtime = node.attributes.ctime = now(); }

OriginTree::Node& OriginTree::new_node(const Credential& who, FileType type) {
  Node& node = nodes_[next_serial_];
  node.serial = next_serial_++;
  const uint64_t id = free_file_ids_.empty() ? node.serial : free_file_ids_.extract(free_file_ids_.begin()).value();
  node.attributes = {.type = type, .uid = who.uid, .gid = who.gid, .fsid = 7, .file_id = id, .atime = now()};
  touch(node);
  return node;
}

Status OriginTree::set_attributes(const Credential& who, Node& node, const NewAttributes& changes) {
  Attributes& file = node.attributes;
  const auto asks = [&](NewTime::How how) { return changes.atime.how == how || changes.mtime.how == how; };
  const bool new_owner = changes.uid && *changes.uid != file.uid;
  const bool foreign_group = changes.gid && *changes.gid != file.gid && !who.in_group(*changes.gid);
  if (who.uid != 0 && (new_owner || foreign_group)) return Status::not_owner;
  if (!owns(who, file)) {
    if (changes.mode || changes.uid || changes.gid || asks(NewTime::How::given)) return Status::not_owner;
    if (asks(NewTime::How::server_time) && !permits(who, file, kWrite)) return Status::access;
  }
  if (changes.size) {
    if (const Status status = may_use_data(who, file, kWrite); status != Status::ok) return status;
    if (*changes.size > kMaxFileSize) return Status::file_too_big;
    node.data.resize(*changes.size);
    file.mtime = now();
  }
  file.mode = changes.mode.value_or(file.mode) & ALLPERMS;
  file.uid = changes.uid.value_or(file.uid);
  file.gid = changes.gid.value_or(file.gid);
  for (const auto& [time, change] : {std::pair(&file.atime, changes.atime), std::pair(&file.mtime, changes.mtime)}) {
    if (change.how != NewTime::How::keep) *time = change.how == NewTime::How::given ? change.time : now();
  }
  file.ctime = now();
  if (node.on_disk) {
    if (changes.size) node.on_disk->data.resize(*changes.size);
    node.on_disk->mtime = file.mtime;
    node.on_disk->ctime = file.ctime;
  }
  return Status::ok;
}

FileReply OriginTree::apply(const Credential& /*who*/, const GetattrArgs& args) {
  return describe_file<FileReply>(args.file);
}

SetattrReply OriginTree::apply(const Credential& who, const SetattrArgs& args) {
  Node* node = node_of(args.file);
  if (node == nullptr) return failure<SetattrReply>(Status::stale);
  SetattrReply reply;
  reply.wcc.before = Wcc::Before::of(node->stat());
  const bool guarded_out = args.guard && *args.guard != node->attributes.ctime;
  reply.status = guarded_out ? Status::not_sync : set_attributes(who, *node, args.changes);
  reply.wcc.after = node->stat();
  return reply;
}

LookupReply OriginTree::apply(const Credential& who, const LookupArgs& args) {
  const Node* directory = node_of(args.directory);
  if (directory == nullptr) return failure<LookupReply>(Status::stale);
  if (!directory->is_directory()) return failure<LookupReply>(Status::not_directory);
  LookupReply reply;
  reply.directory_attributes = directory->stat();
  reply.status = permits(who, directory->attributes, kSearch) ? check_name(args.name) : Status::access;
  if (!reply.ok()) return reply;
  if (const Node* node = child(*directory, args.name)) {
    reply.file = handle_of(node->serial);
    reply.attributes = node->stat();
  } else {
    reply.status = Status::no_entry;
  }
  return reply;
}

AccessReply OriginTree::apply(const Credential& who, const AccessArgs& args) {
  auto reply = describe_file<AccessReply>(args.file);
  if (!reply.ok()) return reply;
  const Attributes& file = *reply.attributes;
  const bool directory = file.type == FileType::directory;
  if (permits(who, file, kRead)) reply.granted |= may::read;
  if (permits(who, file, kSearch)) reply.granted |= directory ? may::lookup : may::execute;
  if (permits(who, file, directory ? kWrite | kSearch : kWrite)) {
    reply.granted |= may::modify | may::extend | (directory ? may::remove : 0);
  }
  reply.granted &= args.wanted;
  return reply;
}

ReadlinkReply OriginTree::apply(const Credential& /*who*/, const ReadlinkArgs& args) {
  auto reply = describe_file<ReadlinkReply>(args.file);
  if (reply.ok() && reply.attributes->type != FileType::symlink) reply.status = Status::invalid;
  if (reply.ok()) reply.target = node_of(args.file)->data;
  return reply;
}

ReadReply OriginTree::apply(const Credential& who, const ReadArgs& args) {
  auto reply = describe_file<ReadReply>(args.file);
  if (reply.ok()) reply.status = may_use_data(who, *reply.attributes, kRead);
  if (!reply.ok()) return reply;
  const std::string_view data = node_of(args.file)->data;
  const size_t offset = std::min<uint64_t>(args.offset, data.size());
  reply.data = Bytes::copy_of(data.substr(offset, std::min(args.count, kMaxTransfer)));
  reply.eof = offset + reply.data.size() == data.size();
  return reply;
}

WriteReply OriginTree::apply(const Credential& who, const WriteArgs& args) {
  Node* node = node_of(args.file);
  if (node == nullptr) return failure<WriteReply>(Status::stale);
  const std::string_view piece = args.data.view().substr(0, options_.max_write);
  auto reply = failure<WriteReply>(may_use_data(who, node->attributes, kWrite));
  if (reply.ok() && args.offset > kMaxFileSize - piece.size()) reply.status = Status::file_too_big;
  if (reply.ok() && full_ && args.offset + piece.size() > node->data.size()) reply.status = Status::no_space;
  if (!reply.ok()) return reply;

  const bool stable = args.stability != Stability::unstable && !skips_syncs_;
  if (!stable && !node->on_disk) node->on_disk = {node->data, node->attributes.mtime, node->attributes.ctime};
  overwrite(node->data, args.offset, piece);
  if (!piece.empty()) touch(*node);
  if (stable && node->on_disk) {
    overwrite(node->on_disk->data, args.offset, piece);
    node->on_disk->mtime = node->on_disk->ctime = now();
  }
  reply.wcc.after = node->stat();  // As with knfsd, a WRITE tells nothing of before.
  reply.count = piece.size();
  reply.stability = args.stability;
  reply.verifier = verifier_;
  return reply;
}

CommitReply OriginTree::apply(const Credential& /*who*/, const CommitArgs& args) {
  Node* node = node_of(args.file);
  if (node == nullptr) return failure<CommitReply>(Status::stale);
  if (node->on_disk && !skips_syncs_ && args.offset <= node->data.size()) {
    const auto range = std::string_view(node->data).substr(args.offset, args.count == 0 ? kMaxFileSize : args.count);
    overwrite(node->on_disk->data, args.offset, range);
    if (range.size() == node->data.size()) node->on_disk.reset();
  }
  CommitReply reply;
  reply.wcc.after = node->stat();
  reply.verifier = verifier_;
  return reply;
}

ReaddirReply OriginTree::apply(const Credential& who, const ReaddirArgs& args) {
  auto reply = describe_file<ReaddirReply>(args.directory);
  if (!reply.ok()) return reply;
  const Node& directory = *node_of(args.directory);
  if (!directory.is_directory()) return failure<ReaddirReply>(Status::not_directory);
  if (!permits(who, directory.attributes, kRead)) return failure<ReaddirReply>(Status::access);

  ListingBudget budget(args);
  const bool plus = args.plus && permits(who, directory.attributes, kSearch);
  const auto add = [&](uint64_t cookie, const std::string& name) {
    if (cookie <= args.cookie) return true;
    if (!budget.take(name)) return false;
    const Node& node = *child(directory, name);
    reply.entries.push_back({name, node.attributes.file_id, cookie});
    if (plus) {
      reply.entries.back().file = handle_of(node.serial);
      reply.entries.back().attributes = node.stat();
    }
    return true;
  };
  bool fits = add(1, ".") && add(2, "..");
  const auto& names = directory.names_by_cookie;
  for (auto next = names.upper_bound(args.cookie); fits && next != names.end(); ++next) {
    fits = add(next->first, next->second);
  }
  reply.eof = fits;
  if (!fits && reply.entries.empty()) reply.status = Status::too_small;
  return reply;
}

FsstatReply OriginTree::apply(const Credential& /*who*/, const FsstatArgs& args) {
  auto reply = describe_file<FsstatReply>(args.file);
  reply.total_bytes = reply.total_files = 100 * GiB;
  reply.free_bytes = reply.available_bytes = reply.free_files = reply.available_files = full_ ? 0 : 50 * GiB;
  return reply;
}

FsinfoReply OriginTree::apply(const Credential& /*who*/, const FsinfoArgs& args) {
  auto reply = describe_file<FsinfoReply>(args.file);
  reply.max_write = reply.preferred_write = options_.max_write;
  reply.max_file_size = kMaxFileSize;
  return reply;
}

PathconfReply OriginTree::apply(const Credential& /*who*/, const PathconfArgs& args) {
  auto reply = describe_file<PathconfReply>(args.file);
  reply.max_links = UINT32_MAX;
  return reply;
}

void OriginTree::lose_power(bool lucky) {
  verifier_ = Verifier{static_cast<uint64_t>(verifier_) + 1};
  for (auto& [serial, node] : nodes_) {
    std::optional<Saved> saved = std::exchange(node.on_disk, {});
    if (!saved || (lucky && runtime_.one_in(2))) continue;
    node.data = std::move(saved->data);
    node.attributes.mtime = saved->mtime;
    node.attributes.ctime = saved->ctime;
  }
}

}  // namespace tailorfs::sim
