#pragma once

#include <set>

#include "proxy-client/link/link.h"
#include "rpc/link/lock_calls.h"

namespace tailorfs {

// Tells the server of this client's locks and requests, hands on its verdicts, and keeps up the lease on them. A client
// that has none sends nothing.
class LockLink {
 public:
  // The locks themselves.
  class Source {
   public:
    virtual ~Source() = default;
    virtual bool is_idle() const = 0;
    virtual link::LockReport report_of(const Handle& file) = 0;
    virtual std::vector<link::LockReport> report_all() = 0;
    // The server has answered `report_all`, and operations have yet to go on.
    virtual void on_attached(const link::LockReply& reply, bool has_lapsed) = 0;
    virtual void on_renewed() = 0;
    virtual void on_news(const link::LockNews& news) = 0;
  };

  // `tenure` is that of the last run, if its locks may still stand.
  LockLink(Runtime& runtime, Link& link, Source& source, link::Tenure tenure)
      : runtime_(runtime), link_(link), source_(source), tenure_(tenure) {}

  // See Link::Member. Both do nothing for a server without locks.
  Task<void> join(std::shared_ptr<Channel> channel, Duration lease);
  Task<void> stay(std::shared_ptr<Channel> channel);
  Task<link::Empty> serve(link::VerdictsArgs args);

  // The file's report has changed.
  void touch(const Handle& file);
  // Whether the server has answered every touch so far, and the wait for that.
  bool is_up_to_date() const { return answered_ >= touches_; }
  Task<void> up_to_date();
  link::Tenure tenure() const { return tenure_; }
  // Whether no other client can have been given our locks. We stop early, since the server's clock may run faster.
  bool has_lease() const { return runtime_.now() < renewed_ + lease_ * 9 / 10; }
  bool is_attached() const { return stage_ == Stage::attached && !channel_.expired(); }

 private:
  enum class Stage : uint8_t { detached, attaching, attached };

  Task<void> attach(std::shared_ptr<Channel> channel);
  Task<void> send(std::shared_ptr<Channel> channel);
  Task<void> ping(std::shared_ptr<Channel> channel);
  void note_renewal(Instant sent);
  void note_answer(uint64_t touches);

  Runtime& runtime_;
  Link& link_;
  Source& source_;
  link::Tenure tenure_;
  Duration lease_{};
  Instant renewed_ = Instant::min();
  Stage stage_ = Stage::detached;
  std::weak_ptr<Channel> channel_;
  std::set<Handle> touched_;           // Since the last report on this connection.
  std::vector<link::LockNews> early_;  // They have overtaken the reply to the complete report.
  uint64_t touches_ = 0;
  uint64_t answered_ = 0;
  Condition has_work_;
  Condition has_answer_;
};

}  // namespace tailorfs
