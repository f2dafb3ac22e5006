#include "proxy-client/layers/whole_file_layer.h"

namespace tailorfs {
namespace {

constexpr size_t kMostAllowed = 16;

bool is_in_use(const CopyPointer& copy) { return copy != nullptr && (copy->is_dirty() || copy->usage.opens > 0); }

}  // namespace

class WholeFileLayer::Opened final : public OpenCopy {
 public:
  Opened(Copies& copies, CopyPointer copy, const Credential& opener)
      : copies_(copies), copy_(std::move(copy)), opener_(opener) {
    ++copy_->usage.opens;
  }
  Opened(const Opened&) = delete;
  ~Opened() override {
    --copy_->usage.opens;
    copies_.table().note_use(*copy_);
  }

  const void* identity() const override { return copy_.get(); }
  bool is_current() const override { return copies_.table().current(copy_->file()) == copy_; }
  // A release must not wait anew for a store whose close has given up, or that would win however late it came.
  bool is_dirty() const override { return copy_->has_unclosed_changes(); }
  Attributes attributes() const override { return copy_->attributes(); }
  void follow(const NewAttributes& changes, const Attributes& after) override { copies_.follow(copy_, changes, after); }
  Task<ReadReply> read(uint64_t offset, uint32_t count) override { return copies_.read(copy_, offset, count); }
  Status write(uint64_t offset, std::string_view data) override { return copies_.write(copy_, opener_, offset, data); }
  Status resize(uint64_t size) override { return copies_.resize(copy_, opener_, size); }
  Task<Status> sync() override { return copies_.flusher().sync(copy_); }
  Task<Status> store() override { return copies_.flusher().store(copy_); }
  Task<Status> renew() override {
    const Caller opener{opener_};
    const Copies::Got got = co_await copies_.get(opener, copy_->file(), Copies::Purpose::read);
    if (got.copy != nullptr && !copy_->is_dirty() && copy_->refusal() == Status::ok) {
      ++got.copy->usage.opens;
      --std::exchange(copy_, got.copy)->usage.opens;
    }
    co_return got.status == Status::stale ? Status::ok : got.status;
  }

 private:
  Copies& copies_;
  CopyPointer copy_;
  Credential opener_;
};

Task<OpenedCopy> WholeFileLayer::open_copy(Caller caller, Handle file, bool truncates) {
  const Copies::Purpose purpose = truncates ? Copies::Purpose::overwrite : Copies::Purpose::read;
  const Copies::Got got = co_await copies_.get(caller, file, purpose);
  if (got.copy == nullptr) co_return OpenedCopy{got.status};
  const Status status = truncates ? copies_.resize(got.copy, caller.credential, 0) : Status::ok;
  if (status != Status::ok) co_return OpenedCopy{status};
  co_return OpenedCopy{status, std::make_shared<Opened>(copies_, got.copy, caller.credential)};
}

template <class Args>
Task<typename Args::Reply> WholeFileLayer::overlaid(Args args, Task<typename Args::Reply> answering) {
  typename Args::Reply reply = co_await answering;
  for (const SideEffect& effect : reply.side_effects) {
    if (effect.gone) flusher_.discard(effect.file);
  }
  for_each_wcc(args, reply, [&](const Handle& file, Wcc& wcc) {
    const CopyPointer copy = table_.current(file);
    if (copy != nullptr && copy->is_dirty() && wcc.before) wcc.before = Wcc::Before::of(copy->attributes());
  });
  for_each_attributes(args, reply, [&](const Handle& file, Attributes& shown) { table_.overlay(file, shown); });
  co_return reply;
}

// An interrupted store may have ended long ago, or may lose, so its copy could hide a later version.
template <class Args>
Task<typename Args::Reply> WholeFileLayer::settled(Caller caller, Args args, Task<typename Args::Reply> answering) {
  typename Args::Reply reply = co_await overlaid(args, std::move(answering));
  if (!reply.ok() || link_.channel() == nullptr) co_return reply;
  GetattrArgs again;
  if constexpr (OneOf<Args, LookupArgs>) {
    again.file = reply.file;
  } else {
    again = args;
  }
  const CopyPointer copy = table_.current(again.file);
  if (copy == nullptr || !copy->is_orphan()) co_return reply;
  co_await flusher_.settle(copy);
  const FileReply now = co_await overlaid(again, below_.getattr(caller, again.file, Use::open));
  // The name led to the file, even if that has gone since.
  if (now.ok()) reply.attributes = now.attributes;
  co_return reply;
}

Task<FileReply> WholeFileLayer::getattr(Caller caller, Handle file, Use use) {
  if (!table_.are_in_use()) return below_.getattr(caller, file, use);
  return settled(caller, GetattrArgs{file}, below_.getattr(caller, file, use));
}

Task<LookupReply> WholeFileLayer::lookup(Caller caller, LookupArgs args, Use use) {
  if (!table_.are_in_use()) return below_.lookup(caller, std::move(args), use);
  return settled(caller, args, below_.lookup(caller, args, opens_copies() ? Use::open : use));
}

template <class Args>
Task<typename Args::Reply> WholeFileLayer::through_copies(Caller caller, Args args) {
  return overlaid(args, below_.call(caller, args));
}

#define TAILORFS_INSTANTIATE_WHOLE(Args) template Task<Args::Reply> WholeFileLayer::through_copies<Args>(Caller, Args);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE_WHOLE)

// Where ACCESS does not clearly allow it, the origin decides.
Task<Status> WholeFileLayer::permit(Caller caller, Handle file, uint32_t right) {
  const AccessArgs may_i{file, right};
  const AccessReply access = co_await below_.call(caller, may_i);
  if (!access.ok() || access.granted == right) co_return access.status;
  if (right == may::read) {
    const ReadArgs one_byte{file, 0, 1};
    const ReadReply read = co_await below_.call(caller, one_byte);
    co_return read.status;
  }
  const WriteArgs nothing{file};
  const WriteReply written = co_await below_.call(caller, nothing);
  co_return written.status;
}

Task<Copies::Got> WholeFileLayer::copy_for(Caller caller, Handle file, uint32_t right) {
  const std::pair asked(caller.credential, right);
  Copies::Got got{.copy = table_.current(file)};
  if (got.copy == nullptr && !opens_copies()) co_return got;
  if (got.copy == nullptr || std::ranges::count(got.copy->usage.allowed, asked) == 0) {
    if (const Status status = co_await permit(caller, file, right); status != Status::ok) co_return Copies::Got{status};
    got.copy = table_.current(file);
  }
  if (got.copy == nullptr || got.copy->is_orphan()) {
    const Copies::Purpose purpose = right == may::read ? Copies::Purpose::read : Copies::Purpose::write;
    got = co_await copies_.get(caller, file, purpose);
    if (got.copy == nullptr) co_return got;
  }
  auto& allowed = got.copy->usage.allowed;
  if (allowed.size() < kMostAllowed && std::ranges::count(allowed, asked) == 0) allowed.push_back(asked);
  table_.note_use(*got.copy);
  co_return got;
}

Task<ReadReply> WholeFileLayer::through_copies(Caller caller, ReadArgs args) {
  const Copies::Got got = co_await copy_for(caller, args.file, may::read);
  if (got.status != Status::ok) co_return failure<ReadReply>(got.status);
  if (got.copy == nullptr) co_return co_await below_.call(caller, args);
  if (args.offset == 0 && got.copy->usage.bytes_served >= got.copy->content().size) got.copy->usage.bytes_served = 0;
  got.copy->usage.has_nfs_reader = true;
  got.copy->usage.bytes_served += args.count;
  co_return co_await copies_.read(got.copy, args.offset, args.count);
}

Task<WriteReply> WholeFileLayer::through_copies(Caller caller, WriteArgs args) {
  const CopyPointer current = table_.current(args.file);
  const bool appends = args.offset == link::kEndOfFile;
  Copies::Got got;
  // The store of a dirty copy would undo an append that had gone past it.
  if (!args.data.empty() && (!appends || (current != nullptr && current->is_dirty())))
    got = co_await copy_for(caller, args.file, may::modify);
  if (got.status != Status::ok) co_return failure<WriteReply>(got.status);
  if (got.copy == nullptr || (appends && !got.copy->is_dirty())) {
    WriteReply passed = co_await below_.call(caller, args);
    if (appends && passed.ok()) copies_.follow_append(args.file, passed.wcc, args.data.view());
    if (passed.wcc.after) table_.overlay(args.file, *passed.wcc.after);
    if (opens_copies()) passed.verifier = flusher_.verifier();
    co_return passed;
  }

  WriteReply reply{.count = static_cast<uint32_t>(args.data.size()), .verifier = flusher_.verifier()};
  const Wcc::Before before = Wcc::Before::of(got.copy->attributes());
  reply.status = copies_.write(got.copy, caller.credential, args.offset, args.data.view());
  // Nothing else would close what a failed write has changed.
  got.copy->note_unstable_write();
  if (!reply.ok()) co_return reply;
  const uint64_t changes = got.copy->changes();
  if (!appends) unstable_.note_write(args.file, ByteRange::at(args.offset, reply.count), args.stability);
  if (appends || args.stability != Stability::unstable) {
    reply.stability = Stability::file_sync;
    reply.status = co_await close(got.copy);
  }
  if (reply.ok()) reply.wcc.after = got.copy->attributes();
  if (reply.ok() && got.copy->changes() == changes) reply.wcc.before = before;
  co_return reply;
}

Task<Status> WholeFileLayer::close(CopyPointer copy) {
  return unstable_.are_missing(copy->file()) ? flusher_.sync(copy) : flusher_.store(copy);
}

Task<CommitReply> WholeFileLayer::through_copies(Caller caller, CommitArgs args) {
  const CopyPointer copy = table_.current(args.file);
  if (copy == nullptr && !opens_copies()) co_return co_await below_.call(caller, args);
  const uint64_t covered = unstable_.are_missing(args.file) ? 0 : unstable_.mark();
  CommitReply reply;
  if (copy != nullptr && copy->has_unstable_writes()) {
    const Wcc::Before before = Wcc::Before::of(copy->attributes());
    const uint64_t changes = copy->changes();
    reply.status = co_await close(copy);
    if (reply.ok()) reply.wcc.after = copy->attributes();
    if (reply.ok() && copy->changes() == changes) reply.wcc.before = before;
  } else if (copy != nullptr && copy->has_closers()) {
    reply.status = co_await flusher_.store(copy);
  } else {
    // If this fails, the verifier says so.
    co_await flusher_.settle(copy);
    const bool is_safe =
        copy == nullptr || !copy->is_orphan() || copies_.manifests().is_durable(*copy, copy->closed().back());
    const FileReply now = co_await getattr(caller, args.file, Use::browse);
    reply = {{is_safe ? now.status : Status::io}, {.after = now.attributes}};
  }
  if (!reply.ok()) unstable_.settle(args.file, covered);
  reply.verifier = flusher_.verifier();
  co_return reply;
}

Task<Status> WholeFileLayer::resize_and_close(Caller caller, CopyPointer copy, uint64_t size) {
  if (copy->unsaved() != Status::ok) co_return copy->unsaved();
  const Status status = copies_.resize(copy, caller.credential, size);
  if (status == Status::ok) co_return co_await flusher_.store(copy);
  if (copy->usage.opens == 0) copy->note_unstable_write();  // As for a failed write.
  co_return status;
}

Task<SetattrReply> WholeFileLayer::through_copies(Caller caller, SetattrArgs args) {
  // The permission comes first, since the copy may lose to another writer while that waits for the link.
  if (args.changes.size && is_in_use(table_.current(args.file))) {
    const Status permitted = co_await permit(caller, args.file, may::modify);
    if (permitted != Status::ok) co_return failure<SetattrReply>(permitted);
  }
  co_await flusher_.settle(table_.current(args.file));
  const CopyPointer copy = table_.current(args.file);
  const bool sets_mtime = args.changes.mtime.how != NewTime::How::keep;
  if (sets_mtime && copy != nullptr && copy->unsaved() != Status::ok) co_return failure<SetattrReply>(copy->unsaved());
  if (args.guard && is_in_use(copy)) {
    if (*std::exchange(args.guard, std::nullopt) != copy->attributes().ctime)
      co_return failure<SetattrReply>(Status::not_sync);
  }
  if (args.changes.size && is_in_use(copy)) {
    const Status resized = co_await resize_and_close(caller, copy, *std::exchange(args.changes.size, std::nullopt));
    if (resized != Status::ok) co_return failure<SetattrReply>(resized);
  }
  SetattrReply reply = co_await overlaid(args, below_.call(caller, args));
  if (reply.ok() && args.changes.size == 0) unstable_.forget(args.file);
  if (reply.ok() && reply.wcc.after && copy != nullptr && copy->is_dirty()) {
    copies_.follow(copy, args.changes, *reply.wcc.after);
    reply.wcc.after = copy->attributes();
    // A store that is under way has the earlier time. If its closer has given up meanwhile, it must still give way.
    if (sets_mtime && copy->is_orphan()) {
      co_await flusher_.settle(copy);
    } else if (sets_mtime && (copy->usage.opens == 0 || !copy->has_unclosed_changes())) {
      reply.status = co_await close(copy);
    }
  }
  co_return reply;
}

Task<CreateReply> WholeFileLayer::through_copies(Caller caller, CreateArgs args) {
  if (args.attributes.size && args.mode == CreateMode::unchecked && table_.has_unsaved()) {
    const LookupArgs name{args.directory, args.name};
    const LookupReply found = co_await below_.lookup(caller, name, Use::open);
    const CopyPointer copy = found.ok() ? table_.current(found.file) : nullptr;
    if (copy != nullptr && copy->unsaved() != Status::ok) co_return failure<CreateReply>(copy->unsaved());
  }
  CreateReply reply = co_await overlaid(args, below_.call(caller, args));
  if (!reply.ok() || !reply.existed || !args.attributes.size) co_return reply;
  if (!reply.file) co_return failure<CreateReply>(Status::stale);
  unstable_.forget(*reply.file);
  if (const CopyPointer copy = table_.current(*reply.file); copy != nullptr && copy->is_dirty()) {
    reply.status = co_await resize_and_close(caller, copy, *args.attributes.size);
    reply.attributes = copy->attributes();
  }
  co_return reply;
}

}  // namespace tailorfs
