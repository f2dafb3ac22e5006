#include "proxy-client/layers/soft_mount.h"

#include "rpc/fs/walk.h"

namespace tailorfs {
namespace {

Task<void> run_and_tell(Task<void> work, bool* has_ended, Condition* news) {
  co_await work;
  *has_ended = true;
  news->notify_all();
}

}  // namespace

Task<bool> SoftMount::within_limit(Task<void> work) {
  bool is_done = false;
  Condition news;
  Scope working;
  working.spawn(run_and_tell(std::move(work), &is_done, &news));
  while (!is_done) {
    bool is_late = false;
    Scope watching;
    watching.spawn(run_and_tell(link_.outage_of(limit_), &is_late, &news));
    while (!is_done && !is_late) co_await news.wait();
    // A link that has come back in this very instant would never hear of the doubt.
    if (link_.channel() == nullptr) break;
  }
  co_return is_done;
}

template <class R>
Task<R> SoftMount::limited(Task<R> call, bool changes) {
  R reply = failure<R>(Status::timed_out);
  const bool is_done = co_await within_limit(assign(&reply, std::move(call)));
  has_doubt_ = has_doubt_ || (changes && !is_done);
  co_return reply;
}

Task<FileReply> SoftMount::getattr(Caller caller, Handle file, Use use) {
  return limited(below_.getattr(caller, file, use));
}

Task<LookupReply> SoftMount::lookup(Caller caller, LookupArgs args, Use use) {
  return limited(below_.lookup(caller, std::move(args), use));
}

Task<OpenedCopy> SoftMount::open_copy(Caller caller, Handle file, bool truncates) {
  return limited(below_.open_copy(caller, file, truncates));
}

template <class Args>
Task<typename Args::Reply> SoftMount::serve(Caller caller, Args args) {
  typename Args::Reply reply = co_await limited(below_.call(caller, args), Change<Args>);
  if constexpr (OneOf<Args, WriteArgs>) {
    if (reply.status == Status::timed_out) below_.note_lost_write(args.file, reply.status);
  }
  co_return reply;
}

#define TAILORFS_INSTANTIATE_IMPATIENT(Args) template Task<Args::Reply> SoftMount::serve(Caller, Args);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE_IMPATIENT)

}  // namespace tailorfs
