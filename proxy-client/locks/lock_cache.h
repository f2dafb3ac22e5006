#pragma once

#include "proxy-client/link/outage_watch.h"
#include "proxy-client/locks/guarded_data.h"
#include "proxy-client/locks/lock_link.h"
#include "proxy-client/locks/lock_notes.h"
#include "proxy-client/locks/locked_file.h"

namespace tailorfs {

// The locks of this client's programs, and its cached rights to judge requests by itself.
//
// Without the right, each request goes to the server. A lock or right that is given up leaves its file *leaving*, in
// which the server grants nothing on it, until the data that it guards is at the origin.
class LockCache final : public ClientLocks, LockLink::Source {
 public:
  struct Parts {
    Runtime& runtime;
    Link& link;
    Journal& journal;
    GuardedData& data;
    OutageWatch* outages;  // May be null. In an outage that it has found, shared locks are granted without the server.
  };

  LockCache(Parts parts, LockScope scope);

  // Takes over what the last run's locks have left unsent. The scheduler must be running.
  void start();
  // See Link::Member.
  Task<void> join(std::shared_ptr<Channel> channel, Duration lease);
  Task<void> stay(std::shared_ptr<Channel> channel) { return link_.stay(std::move(channel)); }
  Task<link::Empty> serve(link::VerdictsArgs args) { return link_.serve(std::move(args)); }
  // For a planned stop. It gives up all rights, and waits until the server knows.
  Task<void> give_up_all();
  // Whether the server would wait for this client after a restart, unless it says goodbye.
  bool has_tenure() const { return link_.tenure() != link::Tenure::none; }
  void note_goodbye();
  void report(ClientStatus& status) const;

  ClientId client() const override { return parts_.journal.client(); }
  bool are_wanted_shared() const override { return scope_ == LockScope::session; }
  void attach(FrontData& front) override { parts_.data.attach(front); }
  void detach(FrontData& front) override;
  uint64_t new_owner() override { return ++last_owner_; }
  Task<Result<LockVerdict>> request(Handle handle, Lock lock, LockAsk ask, std::function<void()> on_blocked) override;
  Result<bool> weaken(const Handle& handle, Lock lock) override;
  bool is_unreported(const Handle& handle) const override;
  Task<void> reported() override { return link_.up_to_date(); }

 private:
  class Pending;

  bool is_idle() const override { return files_.empty(); }
  link::LockReport report_of(const Handle& handle) override;
  std::vector<link::LockReport> report_all() override;
  void on_attached(const link::LockReply& reply, bool has_lapsed) override;
  void on_renewed() override;
  void on_news(const link::LockNews& news) override;

  bool is_offline() const { return parts_.outages != nullptr && parts_.outages->is_away(); }
  Task<bool> make_room();
  bool is_full(size_t requests) const { return locks_ + 2 * requests > kMostLocks; }  // A grant can add two.
  bool may_take(const LockedFile& file, const LockRequest& request) const;
  Task<void> await_verdict(Handle handle, LockedFile* file, LockQueue::Entry* request);
  Task<void> judge_in_outage(Handle handle, LockedFile* file);
  uint64_t new_request_id();
  LockedFile& enter(const Handle& handle);
  void note_holdings(const Handle& handle, LockedFile& file);
  void judge(const Handle& handle, LockedFile& file);
  void expose_waits();
  // Call it after each change. The file may be gone afterwards.
  void settle(const Handle& handle, LockedFile& file);
  void depart(const Handle& handle, LockedFile& file);
  void give_back(Handle handle);
  void after_lapse(const Handle& handle, LockedFile& file, bool is_taken);
  Task<void> publish(Handle handle);
  Task<void> expire_forever();
  std::vector<Handle> handles() const;

  Parts parts_;
  LockScope scope_;
  LockNotes notes_;
  LockLink link_;
  bool has_old_server_ = false;
  WaitGraph waits_;
  std::map<Handle, LockedFile> files_;
  std::list<std::pair<Instant, Handle>> idle_;  // Rights that no program uses, the oldest first.
  std::set<Handle> asking_;                     // The files with requests.
  size_t locks_ = 0;
  size_t requests_ = 0;
  uint64_t last_request_ = 0;
  uint64_t last_owner_ = 0;
  Condition published_;
  Scope publishing_;
  Scope expiring_;
};

}  // namespace tailorfs
