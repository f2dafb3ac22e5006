#include "proxy-client/layers/identity_layer.h"

#include "common/async/contained.h"
#include "proxy-client/pending/cache_folder.h"
#include "rpc/fs/walk.h"

namespace tailorfs {
namespace {

constexpr uint32_t kRightsToChange = may::modify | may::extend | may::remove;

// Operations that are harmless to cancel and to repeat.
template <class Args>
concept OnlyReads = !Change<Args> && !OneOf<Args, CommitArgs>;

}  // namespace

IdentityLayer::IdentityLayer(Parts parts, Offline offline, bool read_only)
    : parts_(parts), is_read_only_(read_only), last_(parts.store.load<LastWelcome>(kLastWelcomeKey)) {
  if (offline == Offline::read) outages_ = std::make_unique<OutageWatch>(parts.runtime, parts.link);
}

void IdentityLayer::welcome(const link::HelloReply& welcome) {
  last_ = LastWelcome{welcome.root, welcome.terms.model, welcome.terms.identity, welcome.terms.read_only};
  parts_.store.put(std::string(kLastWelcomeKey), pack(*last_));
  welcomed_ = true;
}

std::optional<Handle> IdentityLayer::last_root() const { return last_ ? std::optional(last_->root) : std::nullopt; }

Task<Credential> IdentityLayer::identity_of(Credential caller) {
  co_await parts_.link.root();
  co_return last_.value().identity.map(caller);
}

Task<Handle> IdentityLayer::root() {
  return outages_ ? outages_->retry_in_outage([this] { return find_root(); }) : parts_.files.root();
}

Task<Handle> IdentityLayer::find_root() {
  if (last_ && is_offline()) co_return last_->root;
  co_return co_await parts_.files.root();
}

Task<FileReply> IdentityLayer::getattr(Caller caller, Handle file, Use use) {
  return serve(caller, GetattrArgs{file}, use);
}

Task<LookupReply> IdentityLayer::lookup(Caller caller, LookupArgs args, Use use) {
  return serve(caller, std::move(args), use);
}

Task<OpenedCopy> IdentityLayer::open_copy(Caller caller, Handle file, bool truncates) {
  caller.credential = co_await identity_of(caller.credential);
  if (truncates && refuses_changes()) co_return OpenedCopy{Status::read_only};
  Task<OpenedCopy> opening = contained(parts_.files.open_copy(caller, file, truncates), {Status::server_fault});
  co_return co_await opening;
}

template <class Args>
Task<typename Args::Reply> IdentityLayer::serve(Caller caller, Args args, Use use) {
  if constexpr (OnlyReads<Args>) {
    if (outages_) return outages_->retry_in_outage([this, caller, args, use] { return attempt(caller, args, use); });
  }
  return attempt(caller, std::move(args), use);
}

#define TAILORFS_INSTANTIATE_IDENTITY(Args) template Task<Args::Reply> IdentityLayer::serve(Caller, Args, Use);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE_IDENTITY)

template <class Args>
Task<typename Args::Reply> IdentityLayer::attempt(Caller caller, Args args, Use use) {
  return contained(admit(caller, std::move(args), use), failure<typename Args::Reply>(Status::server_fault));
}

template <class Args>
Task<typename Args::Reply> IdentityLayer::admit(Caller caller, Args args, Use use) {
  const bool offline = OnlyReads<Args> && last_ && is_offline();
  if (!welcomed_ && !offline) co_await parts_.link.root();
  if (Change<Args> && refuses_changes()) co_return failure<typename Args::Reply>(Status::read_only);
  caller.credential = last_.value().identity.map(caller.credential);

  // Neither a mount nor `find` goes on without these, and they say nothing of any file.
  if constexpr (OneOf<Args, FsstatArgs, FsinfoArgs, PathconfArgs>) {
    if (offline) {
      const FileReply file = co_await parts_.files.getattr(caller, args.file, Use::browse);
      co_return typename Args::Reply{file};
    }
  }
  typename Args::Reply reply = co_await pass_on(caller, std::move(args), use);
  if constexpr (OneOf<Args, AccessArgs>) {
    if (refuses_changes()) reply.granted &= ~kRightsToChange;
  }
  co_return reply;
}

template <class Args>
Task<typename Args::Reply> IdentityLayer::pass_on(Caller caller, Args args, [[maybe_unused]] Use use) {
  if constexpr (OneOf<Args, GetattrArgs>) {
    return parts_.files.getattr(caller, args.file, use);
  } else if constexpr (OneOf<Args, LookupArgs>) {
    return parts_.files.lookup(caller, std::move(args), use);
  } else {
    return parts_.files.call(caller, std::move(args));
  }
}

void IdentityLayer::report(ClientStatus& status) const {
  status.is_offline = outages_ && (is_offline() || parts_.link.is_down());
  if (!last_) return;
  status.last_terms = {.model = last_->model, .identity = last_->identity, .read_only = last_->read_only};
}

}  // namespace tailorfs
