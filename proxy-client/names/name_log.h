#pragma once

#include <list>
#include <map>
#include <set>

#include "proxy-client/cache/backlog.h"
#include "proxy-client/writeback/dirty_files.h"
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
class NameLog final : public Backlog {
 public:
  struct Entry : DelayedName {
    // For a rename over a file: whether the origin has the content that the moved file had by then.
    enum class Content : uint8_t { missing, on_its_way, there };

    link::Footprint::Keys keys;
    Journal::Place place;
    Instant since;
    bool sent = false;  // The origin may have it.
    bool urgent = false;
    bool awaited = false;  // By a flush of everything.
    Content content = Content::missing;
    Instant retry_at;
    std::string refusal;  // Why it is to be set aside.

    bool may_change() const { return !sent && !urgent && !awaited && refusal.empty(); }
    bool awaits_content() const { return change.replaces() && content != Content::there; }
  };
  // What the changes do to one file.
  struct Touched {
    std::set<uint64_t> orders;
    link::NamesArgs::Stamp stamp;
  };

  NameLog(Runtime& runtime, Journal& journal, DirtyFiles& dirty)
      : runtime_(runtime), journal_(journal), dirty_(dirty) {}

  // Takes each record about names that the journal has recovered.
  void recover(const JournalRecord& record, const Journal::Place& place);
  // Appends without a sync. `answers` is the call that asked for it, if that may be resent.
  Result<void> add(const DelayedName& name, RequestId answers = {});
  // The changes are at the origin, or no longer wanted.
  void retire(const std::vector<uint64_t>& orders);
  // Waits until no crash can bring back a change that has been retired or cancelled.
  Task<void> forget_for_good();

  std::map<uint64_t, Entry>& entries() { return entries_; }
  const std::map<uint64_t, Entry>& entries() const { return entries_; }
  const std::unordered_map<Handle, Touched>& files() const { return files_; }
  size_t files_with_clean_content() const;
  // The file's changes, in order, for as long as `visit` says yes. Gives whether it always did.
  bool all_of(const Handle& file, const std::function<bool(Entry&)>& visit);
  // The file of the change that a recent call asked for.
  const Handle* answered(const RequestId& request) { return answered_.find(request); }

  bool empty() const { return entries_.empty(); }
  bool has(const Handle& file) const override { return !files_.empty() && files_.contains(file); }
  Task<void> catch_up(Handle file) override { return catch_up_to(file, UINT64_MAX); }
  // Only those that came before a sequence number of the journal.
  Task<void> catch_up_to(Handle file, uint64_t sequence);
  Task<void> sync_progress() override;
  std::shared_ptr<void> keep_still(const Handle& file) override;
  std::shared_ptr<const std::unordered_set<Handle>> watch() override;
  bool is_kept_still(const Handle& file) const { return kept_still_.contains(file); }
  void hurry(const Handle& file, uint64_t sequence = UINT64_MAX);
  // Whether there has been a `hurry` since the last call.
  bool take_hurry() { return std::exchange(hurried_, false); }

  // Whether a rename over another file needs this one's delayed content.
  bool needs_content_of(const Handle& file);
  // Whether a change takes the file's last name.
  bool takes_away(const Handle& file);
  // The file's content will never reach the origin. Waits until the renames that need it are set aside.
  Task<void> give_up_renames(Handle file);

  // Notified when changes leave, or a file is no longer kept still. Whoever flushes is woken by DirtyFiles::changed.
  Condition changed;

 private:
  static constexpr size_t kAnswersKept = 4096;

  void apply(DelayedName name, const JournalRecord& record, const Journal::Place& place);
  void cancel(uint64_t order);
  void erase(uint64_t order);

  Runtime& runtime_;
  Journal& journal_;
  DirtyFiles& dirty_;
  std::map<uint64_t, Entry> entries_;
  std::unordered_map<Handle, Touched> files_;
  std::unordered_map<Handle, uint32_t> kept_still_;
  std::list<std::unordered_set<Handle>> watches_;
  Lru<RequestId, Handle> answered_{kAnswersKept};
  bool hurried_ = false;
  bool has_history_ = false;  // The journal may hold changes, wanted or not.
};

}  // namespace tailorfs
