#include "rpc/wire/link_values.h"

namespace tailorfs {

// A client's own locks leave out whose they are.
static void copy(Coder& coder, Lock& lock, link_lock& wire) {
  copy(coder, lock.owner.id, wire.owner);
  copy(coder, lock.pid, wire.pid);
  copy_enum(coder, lock.family, wire.family, LockFamily::flock);
  copy_enum(coder, lock.mode, wire.mode, LockMode::exclusive);
  copy(coder, lock.range.begin, wire.begin);
  copy(coder, lock.range.end, wire.end);
}

static void copy(Coder& coder, Lock& lock, link_obstacle& wire) {
  copy(coder, lock.owner.client, wire.client);
  copy(coder, lock, wire.lock);
}

static void copy(Coder& coder, LockRequest& request, link_lock_request& wire) {
  copy(coder, request.id, wire.id);
  copy(coder, request.lock, wire.lock);
  copy_enum(coder, request.ask, wire.ask, LockAsk::wait);
}

static void copy(Coder& coder, link::LockReport& report, link_lock_report& wire) {
  copy(coder, report.file, wire.file);
  copy(coder, report.path, wire.path);
  copy_enum(coder, report.sharing, wire.sharing, LockSharing::one_client);
  copy(coder, report.right, wire.right);
  copy(coder, report.is_leaving, wire.leaving);
  copy(coder, report.held, wire.held, kMostLocks);
  copy(coder, report.wanted, wire.wanted, kMostLockRequests);
}

void copy(Coder& coder, link::LockArgs& args, link_lock_args& wire) {
  copy(coder, args.tenure, wire.tenure);
  copy(coder, args.is_complete, wire.complete);
  copy(coder, args.files, wire.files, kMostLockedFiles);
}

void copy(Coder& coder, link::LockReply& reply, link_lock_reply& wire) {
  copy(coder, reply.tenure, wire.tenure);
  copy(coder, reply.taken, wire.taken, kMostLockedFiles);
}

static void copy(Coder& coder, link::LockNews& news, link_lock_news& wire) {
  copy(coder, news.file, wire.file);
  copy(coder, news.request, wire.request);
  copy_enum(coder, news.verdict.outcome, wire.outcome, LockVerdict::Outcome::deadlock);
  copy(coder, news.verdict.obstacle, wire.obstacle);
  copy_enum(coder, news.right, wire.right, link::LockNews::Right::recalled);
}

void copy(Coder& coder, link::VerdictsArgs& args, link_verdicts_args& wire) {
  copy(coder, args.news, wire.news, link::kHandlesPerMessage);
}

}  // namespace tailorfs
