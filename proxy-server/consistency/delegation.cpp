// Delegations with callbacks.
//
// Readers are recalled after a change is made and before it is acknowledged, so no lock is ever held across the WAN. A
// client that may have delayed changes is asked first: for its data before another client reads or writes the file,
// and for its size and times before another sees the file's attributes. Either question makes it flush its changes to
// the file's names and attributes, so those need no merging here.
#include "common/async/expiring.h"
#include "proxy-server/consistency/recalls.h"
#include "proxy-server/consistency/rescan.h"

namespace tailorfs {
namespace {

// Conflicts over a file that follow each other within this time are a streak. One that is long enough stops delegations
// for as long again. Readers get more patience, since changes come in bursts, as when a lock changes hands, and a
// needless recall costs them one call, where having no delegation costs one for each access.
constexpr Duration kContention = 3s;
constexpr uint32_t kStreakThatStopsWriters = 2;
constexpr uint32_t kStreakThatStopsReaders = 5;
constexpr size_t kContendedFiles = 65536;
constexpr size_t kMostRecallsForExpiry = 16384;

using Entry = DelegationTable::Entry;

class Delegation final : public Consistency {
 public:
  explicit Delegation(const ModelContext& context) : context_(context), leases_(context), recalls_(leases_) {
    scope_.spawn(rescan_forever(context, table_));
    scope_.spawn(expire_forever());
  }

  void join(const link::HelloArgs& hello, const std::shared_ptr<Channel>& channel) override {
    leases_.join(hello, channel);
    draining_.clear();  // A client that has restarted flushes again what it had flushed.
  }

  void leave(ClientId client) override { leases_.leave(client); }

  Task<link::GetinvReply> poll(ClientId client, link::GetinvArgs args) override {
    for (const Handle& file : args.renewals) {
      if (table_.find(file) != nullptr) table_.use(file, now());
    }
    co_return co_await leases_.heartbeat(client, args.applied);
  }

  void reclaim(ClientId client, const link::ReclaimArgs& files) override {
    if (!leases_.reclaim(client)) return;
    for (const std::vector<Handle>* list : {&files.dirty_files, &files.held_files}) {
      for (const Handle& file : *list) {
        Entry& entry = table_.use(file, now());
        if (entry.writer == Holder::none) entry.writer = leases_.holder_of(client);
        if (list == &files.held_files) entry.writer_holds = true;
      }
    }
  }

  Task<Admission> admit(Caller caller, std::optional<Touch> touch) override {
    if (leases_.in_grace()) co_await leases_.wait_out_grace();
    Admission admission;
    if (!touch) co_return admission;
    const Handle& file = touch->file;
    const Holder self = leases_.holder_of(caller.client);
    if (touch->kind != Touch::Kind::read) admission.hold = mark(file, &Activity::writes);
    if (touch->kind == Touch::Kind::write) forget_drain(file);

    if (!has_other_writer(file, self)) co_return admission;
    const auto known = draining_.find(file);
    const auto overlaps = [&](const ByteRange& range) { return range.overlaps(touch->range); };
    if (touch->kind == Touch::Kind::read && known != draining_.end() &&
        std::ranges::none_of(known->second.unflushed, overlaps)) {
      admission.dirty = known->second.attributes;
      co_return admission;
    }

    // A guess at what a program will read must neither wait for a writer nor make it flush.
    if (touch->kind == Touch::Kind::read && caller.priority == Priority::background)
      co_return Admission{Status::jukebox};
    if (leases_.holds_lease(table_.find(file)->writer)) note_conflict(file);
    const ByteRange wanted = touch->kind == Touch::Kind::read ? touch->range : ByteRange::everything();
    const link::FlushReply flushed = co_await ask_writer(file, wanted);
    admission.dirty = flushed.attributes;
    admission.status = flushed.status == Status::ok || touch->kind != Touch::Kind::read ? flushed.status : Status::io;
    co_return admission;
  }

  Task<void> conclude(Caller caller, Conclusion conclusion) override {
    const Holder self = leases_.holder_of(caller.client);
    if (!leases_.writes_back(self)) conclusion.written.reset();
    if (conclusion.written && !is_contended(*conclusion.written))
      recall_readers(*conclusion.written, self, Why::conflict);

    Subtasks corrections;
    for (const Mention& mention : conclusion.mentions) {
      if (mention.bound) continue;
      if (has_other_writer(mention.file, self) && caller.priority == Priority::background) {
        mention.attributes->seen = Timestamp::none;
      } else if (has_other_writer(mention.file, self) || is_overtaken(mention)) {
        corrections.spawn(correct(caller, mention));
      }
    }
    for (const Handle& file : conclusion.changed) co_await recalls_.wait(file, self);
    co_await corrections.join();

    for (const Mention& mention : conclusion.mentions) {
      mention.attributes->grant = grant(self, mention, mention.file == conclusion.written);
    }
    while (table_.size() > context_.options.held_files && take_back(*table_.least_recently_used())) {
    }
  }

  Grant delegate(const Handle& file, ClientId to) override {
    const Holder self = leases_.holder_of(to);
    const Entry* entry = table_.find(file);
    // As the only reader, it has the file's present state.
    if (entry == nullptr || entry->readers != std::vector{self} || has_other_writer(file, self) ||
        !leases_.holds_lease(self) || activity_.contains(file) || recalls_.outstanding(file) || is_contended(file)) {
      return Grant::none;
    }
    hand_over(file, self);
    return Grant::all;
  }

  void adopt(const Handle& file, ClientId by) override {
    const Holder self = leases_.holder_of(by);
    const Entry* entry = table_.find(file);
    // Others can know the file only if this is a resend from after a lapse.
    if (entry != nullptr && (has_other_writer(file, self) || entry->readers.size() > (entry->is_read_by(self) ? 1 : 0)))
      return;
    if (self != Holder::none) hand_over(file, self);
  }

  Task<void> release(Handle file) override {
    if (!is_held(file, ClientId::none)) co_return;
    if (leases_.holds_lease(table_.find(file)->writer)) note_conflict(file);
    co_await ask_writer(file, ByteRange());
  }

  bool make_way(const Handle& file, ClientId for_client) override {
    const Holder self = leases_.holder_of(for_client);
    const auto found = activity_.find(file);
    if (has_other_writer(file, self) && (found == activity_.end() || found->second.questions == 0))
      scope_.spawn(flush_whole(file));
    return !has_other_writer(file, self);
  }

  bool is_writer(const Handle& file, ClientId client) override {
    const Entry* entry = table_.find(file);
    return entry != nullptr && entry->writer != Holder::none && entry->writer == leases_.holder_of(client);
  }

  bool is_held(const Handle& file, ClientId except) override {
    const Entry* entry = table_.find(file);
    return entry != nullptr && entry->writer_holds && has_other_writer(file, leases_.holder_of(except));
  }

  std::shared_ptr<void> reserve(const Handle& file) override { return mark(file, &Activity::reservations); }

  void seen(const Handle& file, const Attributes* attributes) override {
    Entry* entry = table_.find(file);
    if (entry == nullptr || !entry->note_state(attributes)) return;
    recall_readers(file, Holder::none, Why::other);
  }

  void changed(const Handle& file, const Attributes* attributes, ClientId by) override {
    Entry* entry = table_.find(file);
    if (entry == nullptr) return;
    const Holder changer = leases_.holder_of(by);
    entry->note_state(attributes);
    if (entry->writer != changer) forget_drain(file);
    if (attributes != nullptr || changer == Holder::none) return recall_readers(file, changer, Why::conflict);
    if (entry->writer != Holder::none && !entry->is_read_by(entry->writer)) entry->readers.push_back(entry->writer);
    recall_readers(file, changer, Why::removal);
    table_.erase(file);
    forget_drain(file);
  }

  void report(ServerStatus& status) const override {
    status.held_files = table_.size();
    status.recalls = recalls_.count();
    for (const auto& [procedure, count] : leases_.callbacks())
      status.link_calls.emplace(link::procedure_name(procedure), count);
    status.in_grace = leases_.in_grace();
  }

 private:
  enum class Why : uint8_t { conflict, removal, other };
  struct Activity {
    uint32_t writes = 0;  // Admitted, and not yet concluded.
    uint32_t reservations = 0;
    uint32_t questions = 0;  // To the writer, and not yet answered.
    uint32_t spoilings = 0;  // Of the answers that are on their way.
  };

  Instant now() const { return context_.runtime.now(); }

  bool has_other_writer(const Handle& file, Holder self) {
    Entry* entry = table_.find(file);
    if (entry == nullptr || entry->writer == Holder::none) return false;
    if (leases_.has_left(entry->writer)) entry->drop_writer();
    return entry->writer != Holder::none && entry->writer != self;
  }

  bool is_overtaken(const Mention& mention) const {
    return context_.inspector.changed_since(mention.file, mention.attributes->seen);
  }

  std::shared_ptr<void> mark(const Handle& file, uint32_t Activity::* count) {
    ++(activity_[file].*count);
    return {nullptr, [this, file, count](void* /*nothing*/) {
              Activity& activity = activity_.at(file);
              --(activity.*count);
              if (activity.writes + activity.reservations + activity.questions == 0) activity_.erase(file);
            }};
  }

  void hand_over(const Handle& file, Holder to) {
    Entry& entry = table_.use(file, now());
    entry.readers = {to};
    entry.writer = to;
    entry.writer_delays = entry.writer_holds = true;
    forget_drain(file);
  }

  void note_conflict(const Handle& file) { streaks_.put(file, std::min(streak_of(file) + 1, kStreakThatStopsReaders)); }

  uint32_t streak_of(const Handle& file) {
    const uint32_t* streak = streaks_.find(file);
    return streak == nullptr ? 0 : *streak;
  }

  bool is_contended(const Handle& file) { return streak_of(file) >= kStreakThatStopsWriters; }

  void forget_drain(const Handle& file) {
    draining_.erase(file);
    if (const auto found = activity_.find(file); found != activity_.end()) ++found->second.spoilings;
  }

  void drop_if_unused(const Entry& entry) {
    if (entry.readers.empty() && entry.writer == Holder::none) table_.erase(entry.file());
  }

  void recall_readers(const Handle& file, Holder except, Why why) {
    Entry* entry = table_.find(file);
    if (entry == nullptr) return;
    bool is_conflict = false;
    std::erase_if(entry->readers, [&](Holder reader) {
      if (reader == except) return false;
      is_conflict = is_conflict || (why == Why::conflict && leases_.holds_lease(reader));
      recalls_.send(reader, file, why == Why::removal);
      return true;
    });
    if (entry->writer != except) entry->writer_delays = false;
    if (is_conflict) note_conflict(file);
    drop_if_unused(*entry);
  }

  // Needs a writer. A writer that has lost its lease counts as clean.
  Task<link::FlushReply> ask_writer(Handle file, std::optional<ByteRange> wanted) {
    const auto asking = mark(file, &Activity::questions);
    const uint32_t spoilings = activity_.at(file).spoilings;
    const Holder writer = table_.find(file)->writer;
    if (wanted) table_.find(file)->writer_delays = false;

    const link::FlushArgs flush{file, wanted};
    const auto answer = co_await leases_.call_back(writer, flush);
    if (!answer) leases_.revoke(writer, file);
    const link::FlushReply reply = answer.value_or(link::FlushReply());

    Entry* entry = table_.find(file);
    if (entry == nullptr || entry->writer != writer) co_return reply;
    if (wanted || !reply.attributes) {
      std::erase(entry->readers, writer);
      entry->writer_holds = false;
    }
    if (!reply.attributes) {
      entry->drop_writer();
      forget_drain(file);
      drop_if_unused(*entry);
    } else if (wanted && reply.status == Status::ok && activity_.at(file).spoilings == spoilings) {
      draining_[file] = reply;
    }
    co_return reply;
  }

  // The origin's attributes may lack changes that a writer acknowledged before this call began.
  Task<void> correct(Caller caller, Mention mention) {
    link::FlushReply writer;
    if (has_other_writer(mention.file, leases_.holder_of(caller.client))) {
      writer = co_await ask_writer(mention.file, std::nullopt);
    }
    if (is_overtaken(mention)) {
      const Inspector::AttrResult sight = co_await context_.inspector.lock_and_look(caller, mention.file);
      if (sight.attributes) *mention.attributes = *sight.attributes;
      if (sight.status == Status::stale) mention.attributes->links = 0;
    }
    if (writer.attributes) {
      writer.attributes->apply_to(*mention.attributes);
      mention.attributes->seen = Timestamp::none;
    }
  }

  Grant grant(Holder self, const Mention& mention, bool for_writing) {
    const Handle& file = mention.file;
    const auto found = activity_.find(file);
    const Activity activity = found == activity_.end() ? Activity() : found->second;
    // The answer to a recall or question would undo a grant that was made meanwhile.
    if (!leases_.holds_lease(self) || recalls_.outstanding(file) || activity.questions > 0) return Grant::none;
    if (mention.attributes->seen == Timestamp::none || is_overtaken(mention)) return Grant::none;
    seen(file, mention.attributes);
    if (has_other_writer(file, self) || recalls_.outstanding(file)) return Grant::none;
    const Entry* held = table_.find(file);
    if (streak_of(file) >= kStreakThatStopsReaders && (held == nullptr || !held->is_read_by(self))) return Grant::none;

    Entry& entry = table_.use(file, now());
    entry.note_state(mention.attributes);
    if (!entry.is_read_by(self)) entry.readers.push_back(self);
    if (for_writing && mention.attributes->type == FileType::regular && entry.readers.size() == 1 &&
        activity.writes <= (mention.bound ? 1 : 0) && !is_contended(file)) {
      entry.writer = self;
      entry.writer_delays = true;
      forget_drain(file);
    }
    if (!entry.writer_delays) return Grant::read;
    return entry.writer_holds ? Grant::all : Grant::write;
  }

  // Says whether the entry is gone at once.
  bool take_back(Entry& entry) {
    const Handle file = entry.file();
    const bool has_writer = entry.writer != Holder::none;
    recall_readers(file, Holder::none, Why::other);
    if (has_writer) {
      table_.use(file, now());
      if (!activity_.contains(file)) scope_.spawn(flush_whole(file));
    }
    return !has_writer;
  }

  Task<void> flush_whole(Handle file) { co_await ask_writer(file, ByteRange::everything()); }

  Task<void> expire_forever() {
    const Duration expiry = context_.options.terms.delegation.expiry;
    if (expiry == kNever) co_return;
    while (true) {
      co_await context_.runtime.sleep(std::clamp<Duration>(expiry / 16, 10ms, 1s));
      while (recalls_.backlog() < kMostRecallsForExpiry) {
        Entry* oldest = table_.least_recently_used();
        if (oldest == nullptr || now() - oldest->used() <= expiry) break;
        take_back(*oldest);
      }
    }
  }

  ModelContext context_;
  DelegationTable table_;
  std::unordered_map<Handle, Activity> activity_;
  // What writers that delay no more have still to flush, as they last said.
  std::unordered_map<Handle, link::FlushReply> draining_;
  Expiring<Handle, uint32_t> streaks_{context_.runtime, kContention, kContendedFiles};
  Leases leases_;
  Recalls recalls_;
  Scope scope_;
};

}  // namespace

std::unique_ptr<Consistency> make_delegation(const ModelContext& context) {
  return std::make_unique<Delegation>(context);
}

}  // namespace tailorfs
