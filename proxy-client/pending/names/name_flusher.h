#pragma once

#include "proxy-client/consistency/consistency.h"
#include "proxy-client/pending/data/data_flusher.h"
#include "proxy-client/pending/names/name_log.h"

namespace tailorfs {

// Sends delayed changes of names to the server, one batch at a time: first those that somebody waits for and all that
// they depend on. Sets aside what the origin refuses.
class NameFlusher {
 public:
  struct Parts {
    Runtime& runtime;
    Link& link;
    MetadataCache& metadata;
    Journal& journal;
    Scheduler& scheduler;
    ConflictStore& conflicts;
    DirtyFiles& dirty;
    NameLog& log;
    DataFlusher& content;
  };

  explicit NameFlusher(Parts parts) : parts_(parts) {}
  // Call it once the journal is recovered.
  void start(Revocable* cache);

  // Waits until another change may be delayed. False if it should go through instead.
  Task<bool> wait_for_room() { return lane_.wait_for_room(); }
  // Call it after each delayed change, with the file that it took away, if any.
  void note_growth(const std::optional<link::NameChange::Victim>& victim);
  // A new file has been given an earlier mtime, as a copy is once it is whole.
  void note_copy(const Handle& file);
  void hurry_all();
  // Waits until every change so far, of names or of content, is at the origin or set aside. Fails once only those are
  // left that can be neither.
  Task<Result<void>> flush_with_content();
  // Waits until the origin has what has been done to a file or folder so far, and the path that leads to it. A conflict
  // of its content is no failure here; it leaves a fence.
  Task<Status> sync(Handle file);
  Instant refused_for_space_at() const { return refused_for_space_at_; }
  bool was_refused_a_link() const { return was_refused_a_link_; }

  void report(ClientStatus& status) const;

 private:
  using Entry = NameLog::Entry;

  void refuse_what_rests_on_damage();
  Task<Result<void>> flush_names();
  double load() const;
  bool has_due() const;
  void note_work();
  Task<void> attempt();
  Task<Result<void>> send_what_is_due();
  std::vector<Entry*> choose(bool urgent);
  bool has_content(Entry& entry);
  Task<void> flush_content(uint64_t order, Handle file);
  link::NamesArgs pack_batch(const std::vector<Entry*>& batch);
  Task<void> send(std::vector<Entry*> batch);
  void settle(const link::NamesArgs::Stamp& stamp, const SideEffect& now, const Link::Sending& sending);
  Task<Result<void>> set_aside_refused();
  Task<Result<void>> set_aside(Entry* entry);

  Parts parts_;
  Revocable* cache_ = nullptr;
  Delivery next_batch_;  // To the scheduler, the whole log is one piece of work.
  uint64_t due_to_ = 0;
  bool has_urgent_ = false;
  std::vector<Handle> removed_;
  std::vector<Handle> copied_;
  size_t contents_on_their_way_ = 0;
  Instant refused_for_space_at_ = Instant::min();
  bool was_refused_a_link_ = false;
  std::optional<Error> obstacle_;  // Met since the last flush began.
  bool is_stuck_ = false;          // Nothing else can be sent either.
  Scope scope_;
  Scheduler::Lane lane_{parts_.scheduler, [this] { return load(); }};
};

}  // namespace tailorfs
