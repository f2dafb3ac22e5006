#pragma once

#include <map>
#include <set>

#include "rpc/link/lock_calls.h"
#include "rpc/locks/lock_status.h"

namespace tailorfs {

// The session's locks, as the clients have reported them, and the verdicts on their requests. It does no I/O.
//
// It never has less of a client than that client has: a client gives a lock up before it reports so, and a grant counts
// here from before the client hears of it. A client that is a file's only locker gets the right to judge by itself.
// What is here of that file is then out of date, and nobody gets a verdict until the right has come back.
class LockManager {
 public:
  class Clients {
   public:
    virtual ~Clients() = default;
    // Neither may call back.
    virtual void tell(ClientId client, const link::LockNews& news) = 0;
    // A request that should not wait does so for this client.
    virtual void check_on(ClientId client) = 0;
  };

  explicit LockManager(Clients& clients) : clients_(clients) {}

  // False if the client has more than it may.
  bool take(ClientId client, std::span<const link::LockReport> reports);
  // The same for all that the client has. It is told again what it may have missed.
  bool take_complete(ClientId client, std::span<const link::LockReport> reports);
  void drop(ClientId client);
  // In the grace after a restart, clients have yet to report what they hold, so nobody gets a verdict.
  void set_grace(bool in_grace);
  // For a client that does not answer. Whatever it may hold then counts as held, for requests that should not wait.
  void set_away(ClientId client, bool is_away);

  bool has(ClientId client) const { return shares_.contains(client); }
  bool has_other_holder(const Handle& file, ClientId client) const;
  LockStatus status() const;

 private:
  struct File {
    bool is_held_by_other_than(ClientId client) const;
    bool is_used_by_other_than(ClientId client) const;  // Held or asked for.

    std::string path;
    LockQueue queue;
    std::set<ClientId> leaving;
    ClientId judge = ClientId::none;  // The client that has the right,
    uint64_t right = 0;               // and the request that brought it.
    bool is_recalled = false;
  };
  // What one client has reported.
  struct Share {
    std::map<Handle, size_t> locks_by_file;
    size_t locks = 0;
  };

  void update(ClientId client, const link::LockReport& report);
  void count(ClientId client, const link::LockReport& report);
  std::set<Handle> files_of(ClientId client) const;
  void review(const Handle& handle);
  void hold_up(const Handle& handle, LockQueue::Entry& request, ClientId by);
  void tell(const Handle& handle, const LockQueue::Entry& request);

  Clients& clients_;
  WaitGraph waits_;
  std::map<Handle, File> files_;
  std::map<ClientId, Share> shares_;
  std::set<ClientId> away_;
  bool in_grace_ = false;
};

}  // namespace tailorfs
