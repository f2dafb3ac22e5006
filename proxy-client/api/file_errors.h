#pragma once

#include <functional>
#include <optional>
#include <string>
#include <unordered_map>
#include <unordered_set>
#include <utility>

#include "common/async/runtime.h"
#include "rpc/fs/types.h"

namespace tailorfs {

// The failures of writes that programs have had answered already, as a sequence for each file. It does no I/O.
//
// As with Linux's errseq_t, each failure gets the next number, and whoever may have to hear of it holds a *cursor*: the
// last number that is no concern of theirs. An open takes its cursor when it is made, and from then on hears of every
// failure of its file. There are two kinds:
//
// - A *dropped write* is data that a front had taken, and the layers below have refused.
// - A *conflict* leaves a *fence*: what a writer from before it sends next belongs to the version that lost, and must
//   not land on the winner. A change with an older cursor is therefore refused, however late it comes.
//
// NFSv3 has no opens, so its changes have no cursor. For them a fence stands until one has been refused, and the file
// has then been looked up or examined, as every open does. So does a `stat`, which must not let in the rest of the
// burst of writes that the first refusal belongs to.
class FileErrors {
 public:
  using Cursor = uint64_t;
  // The caller of one change, as the change began.
  struct Writer {
    Cursor cursor = 0;
    bool knows_opens = false;
  };
  // Keeps what must outlast this process.
  class Keeper {
   public:
    virtual ~Keeper() = default;
    virtual void keep_fence(const Handle& file, bool stands) = 0;
    virtual void keep_unreported(const std::optional<std::string>& message) = 0;
  };

  explicit FileErrors(Runtime& runtime) : runtime_(runtime) {}
  void set_keeper(Keeper* keeper) { keeper_ = keeper; }

  // For a front that knows of opens. It holds a file from its first open until its last write has ended; `release`
  // gives a dropped write that no program has heard of.
  void hold(const Handle& file) { ++files_[file].holds; }
  Status release(const Handle& file);
  // The cursor for an open, or for a change by path. It lies before a failure that nobody has heard of.
  Cursor sample(const Handle& file) const;
  // The cursor for an open that writes. Call it once no write from before a conflict is left to send.
  Cursor open_for_writing(const Handle& file);
  // `cursor` is that of the open that made the write.
  void note_dropped(const Handle& file, Cursor cursor, Status why);
  // The failure since `cursor`, which stays. A conflict concerns only those who write.
  Status since(const Handle& file, Cursor cursor, bool writes) const;
  // The same, for a program that will now be told.
  Status tell(const Handle& file, Cursor cursor, bool writes);

  // For the layers that keep unsent work. `is_of_last_run` is about the changes that lost.
  void note_conflict(const Handle& file, bool is_of_last_run);
  bool has_fence(const Handle& file) const;
  bool may_refuse_any() const { return refusing_ > 0; }
  Writer writer(const Caller& caller) const;
  bool refuses(const Handle& file, Writer writer) const;
  // The same, for a caller that will now be told.
  bool refuse_change(const Handle& file, Writer writer);
  bool refuse_commit(const Handle& file, Writer writer);
  // For a rename over another file. It also fails once if the file's writer may have ignored that its content is not
  // at the origin.
  bool is_unstored(const Handle& file) const;
  bool refuse_replacing(const Handle& file, Writer writer);
  // A GETATTR or LOOKUP has come that may be an open.
  void note_open(Handle file);
  // Whether the file's latest close has left the origin without that content.
  void note_unstored(const Handle& file, bool is_unstored);
  // No program from before is left.
  void lift_fences();

  // For `flush`, which stands for the programs that ignore what a close says. An earlier message stays.
  void note_unreported(std::string message, std::optional<uint32_t> writer = std::nullopt);
  const std::optional<std::string>& unreported() const { return unreported_; }
  std::optional<std::string> take_unreported();
  // For the `flush` of an ordinary user, which leaves the news to everybody else. Each user hears once of their own
  // lost writes, and, without its path, of one whose writer is not known.
  std::optional<std::string> take_unreported_for(uint32_t user);
  // The first message of this run, even if it has been taken.
  const std::optional<std::string>& first_failure() const { return first_; }
  // Takes over what the last run has kept.
  void recover_unreported(std::string message);

 private:
  enum class Fence : uint8_t {
    none,
    untold,
    told,
    // It lets changes pass. But until a COMMIT, a kernel may hold unstable writes of the version that lost, and would
    // send them again after a restart of ours.
    reopened,
  };
  struct Sequence {
    Cursor dropped_at = 0;
    Status dropped = Status::ok;
    Status untold = Status::ok;
    Cursor conflict_at = 0;
    Cursor reopened_at = 0;
    Fence fence = Fence::none;
    Instant told_at;
    bool has_had_commit = false;
    // The verifier has changed since the lost writes. A COMMIT that succeeds brings them again; one that fails ends
    // them.
    bool fails_next_commit = false;
    bool is_unstored = false;
    size_t holds = 0;
    std::unique_ptr<Timer> expiry;

    bool may_refuse() const { return fence != Fence::none || is_unstored; }
  };

  const Sequence* find(const Handle& file) const;
  Sequence* find(const Handle& file) { return const_cast<Sequence*>(std::as_const(*this).find(file)); }
  void set_fence(const Handle& file, Sequence& sequence, Fence fence);
  void set_unstored(Sequence& sequence, bool is_unstored);
  void forget_if_idle(const Handle& file, const Sequence& sequence);
  void expire_later(const Handle& file, Sequence& sequence);
  void expire(Handle file);
  void lift_oldest_fence();

  Runtime& runtime_;
  Keeper* keeper_ = nullptr;
  std::unordered_map<Handle, Sequence> files_;
  size_t refusing_ = 0;  // The sequences that may refuse.
  Cursor last_ = 0;
  std::optional<std::string> unreported_;
  std::optional<std::string> first_;
  std::unordered_map<uint32_t, std::string> unreported_by_writer_;
  // The users who have heard of the latest loss of an unknown writer, if there has been one.
  std::optional<std::unordered_set<uint32_t>> told_users_;
};

}  // namespace tailorfs
