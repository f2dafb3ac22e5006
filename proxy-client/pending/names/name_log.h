#pragma once

#include <list>
#include <map>
#include <set>

#include "proxy-client/cache/backlog.h"
#include "proxy-client/pending/data/dirty_files.h"
#include "proxy-client/pending/data/name_order.h"
#include "rpc/link/delayed_names.h"

namespace tailorfs {

// The data of a journal record of kind `name`.
struct DelayedName {
  link::NameChange change;
  WallTime time;  // When it was made, and so the mtime of its directories.
  WallTime ctime;
  std::string path;      // Only for messages, as is the next.
  std::string old_path;  // Of a rename.
  // Its place among all delayed changes. Zero: the record's sequence number. Otherwise it replaces that change.
  uint64_t order = 0;
  std::vector<uint64_t> voids;  // Earlier changes that it cancels.

  static auto fields(auto& self) {
    return std::tie(self.change, self.time, self.ctime, self.path, self.old_path, self.order, self.voids);
  }
};

// Every delayed change of names or attributes, kept in step with the journal.
class NameLog final : public Backlog, public NameOrder {
 public:
  struct Entry : DelayedName {
    // For a rename over a file: whether the origin has the content that the moved file had by then.
    enum class Content : uint8_t { missing, on_its_way, there };

    link::Footprint::Keys keys;
    uint64_t sequence = 0;  // Of its latest record.
    Delivery delivery;
    Content content = Content::missing;

    bool awaits_content() const { return change.replaces() && content != Content::there; }
  };
  // What the changes do to one file.
  struct Touched {
    std::set<uint64_t> orders;
    link::NamesArgs::Stamp stamp;
  };

  NameLog(Runtime& runtime, Journal& journal) : runtime_(runtime), journal_(journal) {}

  // Takes each record about names that the journal has recovered.
  void recover(const JournalRecord& record, const RecordData& data);
  // It is told when the log stops being empty, and when a change is hurried.
  void set_observer(std::function<void()> on_work) { on_work_ = std::move(on_work); }
  // Appends without a sync. `answers` is the call that asked for it, if that may be resent.
  Result<void> add(const DelayedName& name, RequestId answers = {});
  // The changes are at the origin, or no longer wanted.
  void retire(const std::vector<uint64_t>& orders);
  // The change is set aside, and the next sync of each of its files must fail.
  void note_loss(const link::NameChange& change);
  // Waits until the origin has the file's changes so far. False if one is lost that no sync has reported before.
  Task<bool> sync(Handle file) { return sync_to(file, UINT64_MAX, &losses_); }
  // The same for the changes that gave a folder its present name.
  Task<bool> sync_moves(Handle folder);
  // Waits until no crash can bring back a change that has been retired or cancelled.
  Task<void> forget_for_good();

  std::map<uint64_t, Entry>& entries() { return entries_; }
  const std::map<uint64_t, Entry>& entries() const { return entries_; }
  const std::unordered_map<Handle, Touched>& files() const { return files_; }
  size_t files_with_clean_content(const DirtyFiles& dirty) const;
  bool needs_records_before(uint64_t sequence) const;
  // Whether a later change may still be merged into this one, or cancel it.
  bool may_change(const Entry& entry) const { return entry.order > awaited_to_ && entry.delivery.is_untouched(); }
  // Somebody waits for all changes so far. One that was cancelled would hand its work to a later one, so none is.
  void await_all() { awaited_to_ = empty() ? awaited_to_ : entries_.rbegin()->first; }
  // The file's changes, in order, for as long as `visit` says yes. Gives whether it always did.
  bool all_of(const Handle& file, const std::function<bool(Entry&)>& visit);
  // The file of the change that a recent call asked for.
  const Handle* answered(const RequestId& request) { return answered_.find(request); }

  bool empty() const { return entries_.empty(); }
  bool has(const Handle& file) const override { return !files_.empty() && files_.contains(file); }
  Task<void> catch_up(Handle file) override { return catch_up_to(file, UINT64_MAX); }
  Task<void> catch_up_to(Handle file, uint64_t sequence) override;
  Task<void> sync_progress() override;
  std::shared_ptr<void> keep_still(const Handle& file) override;
  std::shared_ptr<const std::unordered_set<Handle>> watch() override;
  bool is_kept_still(const Handle& file) const { return kept_still_.contains(file); }
  // Only the changes from before a sequence number of the journal.
  void hurry(const Handle& file, uint64_t sequence = UINT64_MAX);
  // Whether there has been a `hurry` since the last `take_hurry`.
  bool was_hurried() const { return hurried_; }
  // The same, and it starts anew.
  bool take_hurry() { return std::exchange(hurried_, false); }

  bool needs_content_of(const Handle& file) override;
  bool takes_away(const Handle& file) override;
  Task<void> give_up_renames(Handle file) override;
  Task<void> outwait_lost() override;

  // Notified when changes leave, or a file is no longer kept still.
  Condition changed;

 private:
  static constexpr size_t kAnswersKept = 4096;
  static constexpr size_t kLossesKept = 4 * link::kMaxHeldFiles;

  // A file's latest lost change.
  struct Loss {
    uint64_t number = 0;
    bool is_reported = false;
  };

  Task<bool> sync_to(Handle file, uint64_t sequence, Lru<Handle, Loss>* losses);
  void apply(DelayedName name, const JournalRecord& record);
  void note_hurry();
  void cancel(uint64_t order);
  void erase(uint64_t order);

  Runtime& runtime_;
  Journal& journal_;
  std::function<void()> on_work_ = [] {};
  std::map<uint64_t, Entry> entries_;
  std::unordered_map<Handle, Touched> files_;
  std::unordered_map<Handle, uint32_t> kept_still_;
  std::list<std::unordered_set<Handle>> watches_;
  Lru<RequestId, Handle> answered_{kAnswersKept};
  Lru<Handle, Loss> losses_{kLossesKept};
  Lru<Handle, Loss> lost_moves_{kLossesKept};
  uint64_t losses_noted_ = 0;
  uint64_t awaited_to_ = 0;
  bool hurried_ = false;
  bool has_history_ = false;  // The journal may hold changes, wanted or not.
};

}  // namespace tailorfs
