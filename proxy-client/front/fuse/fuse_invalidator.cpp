#include "proxy-client/front/fuse/fuse_invalidator.h"

#include <algorithm>
#include <cerrno>

#include "common/async/race.h"

namespace tailorfs {
namespace {

// A directory counts as busy for this long after a change or a recall.
constexpr Duration kBusyTime = 2s;
constexpr Duration kPoll = 2ms;
// The longest that a recall waits for an inode to reach the kernel, or for its pages to go.
constexpr Duration kPatience = 1s;

// Unlike a full invalidation, this leaves working directories, mounts and pages under the name alone.
template <class Notify>
int send_expiry(Notify notify, fuse_session* session, NodeId directory, const std::string& name) {
  if constexpr (std::is_invocable_v<Notify, fuse_session*, NodeId, const char*, size_t>) {
    return notify(session, directory, name.c_str(), name.size());
  } else {
    // Older versions of libfuse want FUSE_LL_EXPIRE_ONLY spelt out, and newer ones lack that name.
    return [&]<class Flags>(int (*old)(fuse_session*, fuse_ino_t, const char*, size_t, Flags)) {
      return old(session, directory, name.c_str(), name.size(), static_cast<Flags>(1));
    }(notify);
  }
}

}  // namespace

void FuseInvalidator::learn_kernel(const fuse_conn_info& connection) {
  constexpr unsigned kLinux62 = 38;
  can_expire_names_ = connection.proto_minor >= kLinux62;
}

Duration FuseInvalidator::attribute_lifetime(const FuseRequest& request, const Handle& file) {
  return crossed_recall(request) || request.changes() ? Duration::zero() : files_.lifetime(file);
}

Duration FuseInvalidator::name_lifetime(const FuseRequest& request, const Inode& directory) {
  if (crossed_recall(request)) return Duration::zero();
  const bool brief = !can_expire_names_ || loop_.now() < directory.busy_until;
  return std::min(files_.lifetime(directory.file), brief ? kBusyNameLifetime : kNameLifetime);
}

void FuseInvalidator::note_change(Inode& inode) { inode.busy_until = loop_.now() + kBusyTime; }

Task<void> FuseInvalidator::forget(Handle file) { return forget_nodes({inodes_.node_of(file)}); }

Task<void> FuseInvalidator::forget_nodes(std::vector<NodeId> nodes) {
  last_recall_ = loop_.now();
  // This object may be destroyed before the caller, or the caller cancelled first, so they share the outcome. Each task
  // holds a copy of `token`, and the last copy to go ends the wait.
  const auto outcome = std::make_shared<Outcome>();
  std::shared_ptr<void> token(nullptr, [outcome](void* /*none*/) {
    outcome->succeeded = true;
    outcome->known.notify_all();
  });
  for (const NodeId node : nodes) {
    if (inodes_.find(node) != nullptr) work_.spawn(take_back(node, token));
  }
  token.reset();
  while (!outcome->succeeded) co_await outcome->known.wait();
}

Task<void> FuseInvalidator::take_back(NodeId node, std::shared_ptr<void> token) {
  Inode& inode = *inodes_.find(node);
  note_change(inode);
  inode.kernel_size = Inode::kUnknownSize;  // An answer on its way is about to be discarded.
  if (open_files_.is_open(inode.file)) work_.spawn(take_back_pages(node, inode.requests == 0 ? token : nullptr));
  const bool taken = co_await take_back_attributes(node, loop_.now() + kPatience);
  if (!taken) work_.spawn(keep_taking_back_attributes(node));
  co_await take_back_names(node);
}

// The kernel may not know an inode that we have: either its FORGET is on its way to us, or our answer is on its way to
// it. So retry until one of them has arrived.
Task<bool> FuseInvalidator::take_back_attributes(NodeId node, Instant limit) {
  while (inodes_.find(node) != nullptr && !expire_attributes(node)) {
    if (loop_.now() >= limit) co_return false;
    co_await loop_.sleep(kPoll);
  }
  co_return true;
}

// Goes on after the recall has been answered. An inode from a listing can reach the kernel late, since the kernel
// pauses in the middle of a listing while one of its names is being looked up.
Task<void> FuseInvalidator::keep_taking_back_attributes(NodeId node) {
  co_await take_back_attributes(node, loop_.now() + 1min);
}

Task<void> FuseInvalidator::take_back_names(NodeId node) {
  const Inode* directory = inodes_.find(node);
  if (directory == nullptr) co_return;
  const Instant run_out = directory->names_until + kSettle;
  if (run_out <= loop_.now()) co_return;

  // Give a renewed name time to reach the kernel, or our notification could overtake it. New names need no such wait:
  // the kernel installs those under the directory's lock, which the notification takes too.
  const Instant settled = directory->name_renewed + kSettle;
  if (settled > loop_.now()) co_await loop_.sleep(settled - loop_.now());
  if (can_expire_names_) {
    if (const bool idle = co_await await_no_request(node, run_out); idle) {
      const auto outcome = notify_names(node, inodes_.names_lent(node, loop_.now() - kSettle));
      co_await loop_.wait_for(outcome->known, run_out - loop_.now());
      if (outcome->succeeded.value_or(false)) co_return;
    }
  }
  while (loop_.now() < run_out) co_await loop_.sleep(run_out - loop_.now());
}

Task<void> FuseInvalidator::take_back_pages(NodeId node, [[maybe_unused]] std::shared_ptr<void> token) {
  const bool quiet = co_await await_no_request(node, loop_.now() + kPatience);
  if (!quiet) co_return;
  const auto outcome = notify_pages(node);
  co_await loop_.wait_for(outcome->known, kPatience);
  // Dropping the pages made the kernel write them, and those writes were answered at once; see PageOuts. The kernel now
  // takes the pages for clean, so no munmap or msync will wait for them. Wait for them here.
  if (const Inode* inode = inodes_.find(node); inode != nullptr && inode->page_outs.is_in_series()) {
    Errno late = 0;
    co_await ends_before(assign(&late, open_files_.written(inode->file)), loop_.sleep(kPatience));
  }
}

Task<bool> FuseInvalidator::await_no_request(NodeId node, Instant limit) {
  while (loop_.now() < limit) {
    const Inode* inode = inodes_.find(node);
    if (inode == nullptr || inode->requests == 0) co_return true;
    co_await loop_.sleep(kPoll);
  }
  co_return false;
}

bool FuseInvalidator::expire_attributes(NodeId node) {
  return fuse_lowlevel_notify_inval_inode(session_, node, -1, 0) != -ENOENT;
}

void FuseInvalidator::expire_name(NodeId directory, const std::string& name) {
  if (can_expire_names_) notify_names(directory, {name});
}

Task<bool> FuseInvalidator::drop_pages(NodeId node) { return outcome_of(notify_pages(node)); }

Task<bool> FuseInvalidator::store_byte(NodeId node, uint64_t offset, char byte) {
  return outcome_of(notify([this, node, offset, byte]() mutable {
    fuse_bufvec data{.count = 1, .buf = {{.size = 1, .mem = &byte}}};
    return fuse_lowlevel_notify_store(session_, node, static_cast<off_t>(offset), &data, FUSE_BUF_NO_SPLICE) == 0;
  }));
}

Task<bool> FuseInvalidator::outcome_of(std::shared_ptr<Outcome> outcome) {
  while (!outcome->succeeded) co_await outcome->known.wait();
  co_return outcome->succeeded.value_or(false);
}

std::shared_ptr<FuseInvalidator::Outcome> FuseInvalidator::notify_pages(NodeId node) {
  return notify([this, node] { return fuse_lowlevel_notify_inval_inode(session_, node, 0, 0) == 0; });
}

std::shared_ptr<FuseInvalidator::Outcome> FuseInvalidator::notify_names(NodeId directory,
                                                                        std::vector<std::string> names) {
  return notify([this, directory, names = std::move(names)] {
    return std::ranges::all_of(names, [&](const std::string& name) {
      const int result = send_expiry(&fuse_lowlevel_notify_expire_entry, session_, directory, name);
      return result == 0 || result == -ENOENT;
    });
  });
}

std::shared_ptr<FuseInvalidator::Outcome> FuseInvalidator::notify(std::function<bool()> send) {
  auto outcome = std::make_shared<Outcome>();
  ++notifying_;
  threads_.submit([this, outcome, send = std::move(send)]() mutable {
    loop_.post([outcome = std::move(outcome), succeeded = send()] {
      outcome->succeeded = succeeded;
      outcome->known.notify_all();
    });
    --notifying_;
  });
  return outcome;
}

}  // namespace tailorfs
