#include "proxy-client/front/fuse/kernel_view.h"

#include "proxy-client/front/posix/kernel_types.h"

namespace tailorfs {
namespace {

// For how long the kernel may cache the attributes of a whole copy. That is safe because the next lookup replaces them,
// and because most changes to a copy come through this kernel.
constexpr Duration kCopyLifetime = 1s;

}  // namespace

KernelView::KernelView(EventLoop& loop, ClientFileSystem& files, bool shared)
    : runtime_(loop),
      files_(files),
      shared_(shared),
      open_files_(loop, files, [this](const Handle& file, const Wcc& change) { on_change(file, change); }),
      invalidator_(loop, files, inodes_, open_files_) {}

KernelView::Presented KernelView::present(const FuseRequest& request, const FuseNode& node, Attributes attributes) {
  const Handle& file = node.file;
  Inode* inode = inodes_.find(node.id);
  const bool has_copy = inode != nullptr && !inode->copies.empty();
  if (inode != nullptr) {
    // The answer to a write may have overtaken these.
    inode->learn(attributes);
    attributes = has_copy ? inode->copies[0]->attributes() : inode->newest;
  }
  bool steady = open_files_.overlay(file, attributes);
  if (inode != nullptr) {
    if (!steady && !has_copy) attributes.size = std::max(attributes.size, inode->appended_to);
    // The kernel discards an answer that crossed an expiry.
    inode->kernel_size = invalidator_.crossed_recall(request) ? Inode::kUnknownSize : attributes.size;
    inode->shown_size = attributes.size;
    inode->least_size = std::min(inode->least_size, attributes.size);
    inode->kernel_ctime = attributes.ctime;
    if (has_old_pages(*inode)) steady = false;  // So that the next read comes to `getattr`.
  }
  if (!steady) return {to_stat(attributes), 0};
  return {to_stat(attributes), to_seconds(has_copy ? kCopyLifetime : invalidator_.attribute_lifetime(request, file))};
}

bool KernelView::has_old_pages(const Inode& inode) const {
  return open_files_.is_open(inode.file) && inode.copies.empty() && !inode.pages.is(inode.newest.version);
}

Task<void> KernelView::drop_pages(Handle file) {
  const std::vector<NodeId> nodes = inodes_.nodes_of(file);
  for (const NodeId node : nodes) {
    if (Inode* inode = inodes_.find(node)) inode->kernel_size = Inode::kUnknownSize;
    co_await invalidator_.drop_pages(node);
  }
}

// Expired attributes would not do: mappings and splices use the old size all the same, and the kernel discards a new
// one if the answer crosses a drop. Only stored data makes it take a size unasked.
Task<void> KernelView::renew_pages(Handle file) {
  std::optional<OpenFile> reader;
  open_files_.for_each_open(file, [&](const OpenFile& open) {
    if (!open.bypasses_pages && !open.has_lost_locks) reader = open;
  });
  Result<Attributes> attributes = Attributes();
  if (reader) attributes = co_await open_files_.stat(*reader);
  const uint64_t size = attributes ? attributes->size : 0;
  const std::vector<NodeId> nodes = inodes_.nodes_of(file);
  for (const NodeId node : nodes) {
    if (const Inode* inode = inodes_.find(node); inode == nullptr || !reader || size <= inode->least_size) continue;
    const ReadReply last = co_await open_files_.read(*reader, size - 1, 1);
    if (last.data.empty()) continue;
    const bool is_stored = co_await invalidator_.store_byte(node, size - 1, last.data.view().front());
    if (Inode* inode = inodes_.find(node); inode != nullptr && is_stored) inode->least_size = size;
  }
  co_await drop_pages(file);
}

void KernelView::on_change(const Handle& file, const Wcc& change) {
  Inode* inode = inodes_.find(file);
  if (inode == nullptr) return;
  inode->pages.follow(change);
  if (change.after && change.after->size < inode->newest.size) inode->appended_to = 0;  // It has been cut.
  if (change.after) inode->learn(*change.after);
}

Duration KernelView::name_lifetime(const FuseRequest& request, const FuseNode& directory) {
  // The kernel lets any user through a name that it has cached, so it gets only those that all of them may look up.
  constexpr uint32_t kAllSearch = S_IXUSR | S_IXGRP | S_IXOTH;
  const uint32_t needed = shared_ ? kAllSearch : S_IXUSR;
  const Inode* inode = inodes_.find(directory.id);
  if (inode == nullptr || (inode->newest.mode & needed) != needed) return Duration::zero();
  return invalidator_.name_lifetime(request, *inode);
}

fuse_entry_param KernelView::enter(const FuseRequest& request, const FuseNode& directory, const std::string& name,
                                   const DescribedFile& named) {
  const auto& [file, attributes] = named;
  if (const Inode* old = inodes_.find(file); old != nullptr && !old->copies.empty() && !old->copies[0]->is_current())
    inodes_.detach(file);
  const NodeId node = inodes_.remember(file);
  const Duration lifetime = name_lifetime(request, directory);
  inodes_.bind(node, {directory.id, name, lifetime > Duration::zero() ? runtime_.now() + lifetime : Instant()});
  const Presented shown = present(request, {node, file}, attributes);
  return {.ino = node, .attr = shown.attributes, .attr_timeout = shown.lifetime, .entry_timeout = to_seconds(lifetime)};
}

void KernelView::note_used(NodeId node, const OpenFile& open) {
  Inode* inode = inodes_.find(node);
  if (inode != nullptr && inode->dropping_pages == &open) inode->dropping_pages = nullptr;
}

}  // namespace tailorfs
