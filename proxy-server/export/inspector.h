#pragma once

#include <vector>

#include "proxy-server/export/content_history.h"
#include "proxy-server/export/file_locks.h"
#include "proxy-server/export/handles.h"
#include "proxy-server/export/logical_clock.h"
#include "proxy-server/export/versions.h"

namespace tailorfs {

// Hears of each state of a file as the server learns it, in order.
class FileObserver {
 public:
  virtual ~FileObserver() = default;
  // Null attributes mean that the file is gone.
  virtual void seen(const Handle& file, const Attributes* attributes) = 0;
  virtual void changed(const Handle& file, const Attributes* attributes, ClientId by) = 0;

  // Whether a client, but for `except`, may have delayed changes to the file's names or attributes.
  virtual bool is_held(const Handle& /*file*/, ClientId /*except*/) { return false; }
  // While the result lives, no client comes to hold the file.
  virtual std::shared_ptr<void> reserve(const Handle& /*file*/) { return nullptr; }
};

// Reads attributes from the origin and makes them the session's: with a version, a timestamp and the caller's access.
//
// Whoever changes a file holds its lock exclusively from the look before to the look after, so those two are exact
// among the session's clients.
class Inspector {
 public:
  struct AttrResult {
    Status status = Status::ok;
    std::optional<Attributes> attributes;  // Present if the status is ok.
    uint64_t stamp = 0;                    // Of the origin's own attributes.
    WallTime origin_ctime;

    ContentHistory::State state() const { return {attributes.value(), origin_ctime}; }
  };

  Inspector(Runtime& runtime, Handles& origin, Versions& versions, ContentHistory& history, LogicalClock& clock);
  void set_observer(FileObserver* observer) { observer_ = observer; }
  FileObserver& observer() { return *observer_; }
  FileLocks& locks() { return locks_; }

  // These two need the file's lock. `before` is empty for a new file.
  Task<AttrResult> look(Caller caller, Handle file);
  Task<Wcc> look_after(Caller caller, Handle file, AttrResult before, Versions::Change change);
  // The two halves of `look_after`. The first tells nobody, and the second makes `after` the session's. `ctime` is one
  // that a client has shown already.
  Task<AttrResult> ask_origin(Caller caller, Handle file);
  Wcc note_change(const Caller& caller, const Handle& file, const AttrResult& before, AttrResult& after,
                  Versions::Change change, std::optional<WallTime> ctime = std::nullopt);
  // After a refusal, of which some part may have happened. Gives no attributes unless all is as before.
  Task<AttrResult> look_if_unchanged(Caller caller, Handle file, AttrResult before);
  // As `look_after`, for a file that has lost its last name. Only this makes its delayed changes void: a handle can go
  // stale for other reasons. Gives nothing if the file is gone.
  Task<std::optional<Wcc>> look_after_removal(Caller caller, Handle file, AttrResult before);
  // Takes the lock itself.
  Task<AttrResult> lock_and_look(Caller caller, Handle file);
  // Call it after reading a file's content under its lock. If a direct writer has come between, the content gets a
  // version of its own. `later` is what the origin's reply said, if anything.
  Task<void> confirm(Caller caller, Handle file, AttrResult* sight, std::optional<Attributes> later);

  // See ContentHistory. They need the file's lock, and what a look under it has given.
  void expect_change(const Handle& file, const AttrResult& now, Versions::Change change);
  // The expected change was refused.
  void expect_nothing(const Handle& file, const AttrResult& now);
  // A name that led to the file in `base` is gone. It takes the lock itself.
  Task<void> suspect_rename(Caller caller, Handle file, Wcc::Before base);

  // Whether we may have changed the file since then. Rarely, it says so falsely.
  bool changed_since(const Handle& file, Timestamp then) const { return last_change_[slot(file)] > then; }

 private:
  static constexpr size_t kSlots = 1 << 16;
  static size_t slot(const Handle& file) { return std::hash<Handle>()(file) % kSlots; }

  Handles& origin_;
  Versions& versions_;
  ContentHistory& history_;
  LogicalClock& clock_;
  FileObserver* observer_ = nullptr;
  FileLocks locks_;
  std::vector<Timestamp> last_change_;
};

}  // namespace tailorfs
