// Delegations with callbacks.
//
// Readers are recalled after a change is made and before it is acknowledged, so no lock is ever held across the WAN. A
// client that may have delayed changes is asked first: for its data before another client reads or writes the file,
// and for its size and times before another sees the file's attributes. Either question makes it flush its changes to
// the file's names and attributes, so those need no merging here.
#include "common/async/race.h"
#include "proxy-server/consistency/contention.h"
#include "proxy-server/consistency/file_counts.h"
#include "proxy-server/consistency/flush_callbacks.h"
#include "proxy-server/consistency/recalls.h"
#include "proxy-server/consistency/rescan.h"
#include "proxy-server/consistency/yields.h"

namespace tailorfs {
namespace {

constexpr size_t kMostRecallsForExpiry = 16384;
constexpr Duration kPatienceForGuesses = 1s;

using Entry = DelegationTable::Entry;

class Delegation final : public Consistency {
 public:
  explicit Delegation(const ModelContext& context) : context_(context) {
    scope_.spawn(rescan_forever(context, table_));
    scope_.spawn(expire_forever());
  }

  void join(const link::HelloArgs& hello, const std::shared_ptr<Channel>& channel) override {
    leases_.join(hello, channel);
    flushes_.forget_all_answers();  // A client that has restarted flushes again what it had flushed.
    table_.forget_writers(std::bind_front(&Leases::has_left, &leases_));
    yields_.forget_those_who_left();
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
        if (entry.writer() == Holder::none) table_.set_writer(entry, leases_.holder_of(client));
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
    if (touch->kind != Touch::Kind::read) admission.hold = writes_.add(file);
    if (touch->kind == Touch::Kind::write) flushes_.forget_answers(file);

    if (!has_other_writer(file, self)) co_return admission;
    if (const auto* known = flushes_.drained(file, touch->range);
        known != nullptr && touch->kind == Touch::Kind::read) {
      admission.dirty = known->attributes;
      co_return admission;
    }

    // A guess at what a program will read must neither wait for a writer nor make it flush.
    if (touch->kind == Touch::Kind::read && caller.priority == Priority::background)
      co_return Admission{Status::jukebox};
    if (leases_.holds_lease(table_.find(file)->writer())) contention_.note_conflict(file);
    yields_.note_meeting(file);
    const ByteRange wanted = touch->kind == Touch::Kind::read ? touch->range : ByteRange::everything();
    const link::FlushReply flushed = co_await flushes_.ask(file, wanted);
    admission.dirty = flushed.attributes;
    admission.status = flushed.status == Status::ok || touch->kind != Touch::Kind::read ? flushed.status : Status::io;
    co_return admission;
  }

  Task<void> conclude(Caller caller, Conclusion conclusion) override {
    const Holder self = leases_.holder_of(caller.client);
    if (!leases_.writes_back(self)) conclusion.written.reset();
    if (conclusion.written && !contention_.stops_writers(*conclusion.written))
      recall_readers(*conclusion.written, self, Why::conflict);

    const auto is_written = [&](const Mention& each) { return !each.bound && has_other_writer(each.file, self); };
    const bool is_guess = caller.priority == Priority::background;
    const bool meets_tree =
        is_guess && std::ranges::count_if(conclusion.mentions, is_written) >= ssize_t{Yields::kFilesOfTree};
    Subtasks corrections;
    for (const Mention& mention : conclusion.mentions) {
      if (is_written(mention) && is_guess && !meets_tree && mention.attributes->type != FileType::directory) {
        mention.attributes->seen = Timestamp::none;
      } else if (is_written(mention) || (!mention.bound && is_overtaken(mention))) {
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

  Task<std::vector<Grant>> delegate(ClientId to, link::TakeArgs args) override {
    const Holder self = leases_.holder_of(to);
    const auto is_away = [this](Holder reader) {
      return leases_.holds_lease(reader) && leases_.channel_of(reader) == nullptr;
    };
    std::vector grants(args.files.size(), Grant::none);
    std::vector<Handle> needed;
    std::vector<Handle> guessed;
    for (size_t i = 0; i < args.files.size(); ++i) {
      const Handle& file = args.files[i];
      if (!may_take(file, self) || contention_.stops_writers(file)) continue;
      // A client that delays only data wants no more of a folder than that its readers go.
      if (args.wanted == Grant::all || !table_.find(file)->is_folder()) grants[i] = args.wanted;
      const bool is_needed = i < args.needed;
      if (!is_needed && (i >= args.recalling || std::ranges::any_of(table_.find(file)->readers, is_away))) continue;
      recall_readers(file, self, is_needed ? Why::conflict : Why::other);
      (is_needed ? needed : guessed).push_back(file);
    }
    co_await outwait_recalls(needed, self);
    co_await ends_before(outwait_recalls(guessed, self), context_.runtime.sleep(kPatienceForGuesses));

    for (size_t i = 0; i < args.files.size(); ++i) {
      const Handle& file = args.files[i];
      if (grants[i] != Grant::none && may_take(file, self) && table_.find(file)->readers.size() == 1 &&
          !recalls_.outstanding(file)) {
        hand_over(file, self, args.wanted);
      } else {
        grants[i] = Grant::none;
      }
    }
    co_return grants;
  }

  void take_return(ClientId from, const link::ReturnArgs& args) override {
    const Holder self = leases_.holder_of(from);
    for (const Handle& file : args.files) {
      if (is_writer(file, from)) end_writing(*table_.find(file));
    }
    while (Entry* entry = args.is_for_all ? table_.written_by(self) : nullptr) end_writing(*entry);
    yields_.note_news(self);
  }

  Task<void> ask_to_yield(Handle file) override { return yields_.ask_and_wait(file); }

  void adopt(const Handle& file, ClientId by) override {
    const Holder self = leases_.holder_of(by);
    const Entry* entry = table_.find(file);
    // Others can know the file only if this is a resend from after a lapse.
    if (entry != nullptr && (has_other_writer(file, self) || entry->readers.size() > (entry->is_read_by(self) ? 1 : 0)))
      return;
    if (self != Holder::none) hand_over(file, self, Grant::all);
  }

  Task<void> release(Handle file) override {
    if (!is_held(file, ClientId::none)) co_return;
    if (leases_.holds_lease(table_.find(file)->writer())) contention_.note_conflict(file);
    yields_.note_meeting(file);
    co_await flushes_.ask(file, ByteRange());
  }

  bool make_way(const Handle& file, ClientId for_client) override {
    const Holder self = leases_.holder_of(for_client);
    if (has_other_writer(file, self) && !flushes_.is_asking(file)) scope_.spawn(flush_whole(file));
    return !has_other_writer(file, self);
  }

  bool is_writer(const Handle& file, ClientId client) override {
    const Entry* entry = table_.find(file);
    return entry != nullptr && entry->writer() != Holder::none && entry->writer() == leases_.holder_of(client);
  }

  bool is_held(const Handle& file, ClientId except) override {
    const Entry* entry = table_.find(file);
    return entry != nullptr && entry->writer_holds && has_other_writer(file, leases_.holder_of(except));
  }

  std::shared_ptr<void> reserve(const Handle& file) override { return reservations_.add(file); }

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
    if (entry->writer() != changer) flushes_.forget_answers(file);
    if (attributes != nullptr || changer == Holder::none) return recall_readers(file, changer, Why::conflict);
    if (entry->writer() != Holder::none && !entry->is_read_by(entry->writer()))
      entry->readers.push_back(entry->writer());
    recall_readers(file, changer, Why::removal);
    table_.erase(file);
    flushes_.forget_answers(file);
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

  Instant now() const { return context_.runtime.now(); }

  bool has_other_writer(const Handle& file, Holder self) {
    Entry* entry = table_.find(file);
    if (entry == nullptr || entry->writer() == Holder::none) return false;
    if (leases_.has_left(entry->writer())) entry->drop_writer();
    return entry->writer() != Holder::none && entry->writer() != self;
  }

  bool is_overtaken(const Mention& mention) const {
    return context_.inspector.changed_since(mention.file, mention.attributes->seen);
  }

  bool is_busy(const Handle& file) const {
    return writes_.of(file) > 0 || reservations_.of(file) > 0 || flushes_.is_asking(file);
  }

  // As a reader, it has the file's present state.
  bool may_take(const Handle& file, Holder self) {
    if (has_other_writer(file, self) || !leases_.holds_lease(self) || is_busy(file)) return false;
    const Entry* entry = table_.find(file);
    return entry != nullptr && entry->is_read_by(self);
  }

  Task<void> outwait_recalls(std::span<const Handle> files, Holder except) {
    for (const Handle& file : files) co_await recalls_.wait(file, except);
  }

  void end_writing(Entry& entry) {
    flushes_.forget_answers(entry.file());
    entry.end_writing();
    table_.erase_if_unused(entry);
  }

  void hand_over(const Handle& file, Holder to, Grant grant) {
    Entry& entry = table_.use(file, now());
    entry.readers = {to};
    table_.set_writer(entry, to);
    entry.writer_delays = true;
    entry.writer_holds = entry.writer_holds || grant == Grant::all;
    flushes_.forget_answers(file);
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
    if (entry->writer() != except) entry->writer_delays = false;
    if (is_conflict) contention_.note_conflict(file);
    table_.erase_if_unused(*entry);
  }

  // The origin's attributes may lack changes that a writer acknowledged before this call began.
  Task<void> correct(Caller caller, Mention mention) {
    const auto has_writer = [&] { return has_other_writer(mention.file, leases_.holder_of(caller.client)); };
    link::FlushReply writer;
    if (has_writer() && caller.priority == Priority::background) {
      co_await yields_.ask_and_wait(mention.file);
      if (has_writer()) {
        mention.attributes->seen = Timestamp::none;
        co_return;
      }
    } else if (has_writer()) {
      yields_.note_meeting(mention.file);
      writer = co_await flushes_.ask(mention.file, std::nullopt);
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
    // The answer to a recall or question would undo a grant that was made meanwhile.
    if (!leases_.holds_lease(self) || recalls_.outstanding(file) || flushes_.is_asking(file)) return Grant::none;
    if (mention.attributes->seen == Timestamp::none || is_overtaken(mention)) return Grant::none;
    seen(file, mention.attributes);
    if (has_other_writer(file, self) || recalls_.outstanding(file)) return Grant::none;
    const Entry* held = table_.find(file);
    if (contention_.stops_readers(file) && (held == nullptr || !held->is_read_by(self))) return Grant::none;

    Entry& entry = table_.use(file, now());
    entry.note_state(mention.attributes);
    if (!entry.is_read_by(self)) entry.readers.push_back(self);
    if (for_writing && mention.attributes->type == FileType::regular && entry.readers.size() == 1 &&
        writes_.of(file) <= (mention.bound ? 1 : 0) && !contention_.stops_writers(file)) {
      table_.set_writer(entry, self);
      entry.writer_delays = true;
      flushes_.forget_answers(file);
    }
    if (!entry.writer_delays) return Grant::read;
    return entry.writer_holds ? Grant::all : Grant::write;
  }

  // Says whether the entry is gone at once.
  bool take_back(Entry& entry) {
    const Handle file = entry.file();
    const bool has_writer = entry.writer() != Holder::none;
    recall_readers(file, Holder::none, Why::other);
    if (has_writer) {
      table_.use(file, now());
      if (!is_busy(file)) scope_.spawn(flush_whole(file));
    }
    return !has_writer;
  }

  Task<void> flush_whole(Handle file) { co_await flushes_.ask(file, ByteRange::everything()); }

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
  FileCounts writes_;  // Admitted, and not yet concluded.
  FileCounts reservations_;
  Contention contention_{context_.runtime};
  Leases leases_{context_};
  Recalls recalls_{leases_};
  FlushCallbacks flushes_{leases_, table_};
  Yields yields_{context_.runtime, leases_, table_};
  Scope scope_;
};

}  // namespace

std::unique_ptr<Consistency> make_delegation(const ModelContext& context) {
  return std::make_unique<Delegation>(context);
}

}  // namespace tailorfs
