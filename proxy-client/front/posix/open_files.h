#pragma once

#include <list>
#include <memory>
#include <unordered_map>

#include "common/async/keyed_locks.h"
#include "common/base/result.h"
#include "proxy-client/front/posix/described_calls.h"
#include "proxy-client/front/posix/hidden_names.h"
#include "proxy-client/front/posix/write_queue.h"

namespace tailorfs {

// An errno value, or zero for success.
using Errno = int;

// The rights that open(2) needs with these flags.
uint32_t rights_to_open(int flags);

// One open of a file, which several descriptors may share.
struct OpenFile {
  Handle file;
  // Its reads and writes go with this credential, and with its cursor in the file's error sequence. A failure since
  // then stays, because the close that hears of it first may be one that nobody checks, such as a child process's.
  Caller opener;
  bool writable = false;
  std::shared_ptr<OpenCopy> copy;  // Where the session holds whole files: the one that it reads and writes.
  bool bypasses_pages = false;     // Through FUSE: the kernel passes its reads and writes straight on.
  uint64_t lock_owner = 0;         // Its id as an owner of locks, once it needs one.
  bool has_locked = false;
  bool was_closed = false;      // Through FUSE: a descriptor of it has been, perhaps the last.
  bool has_lost_locks = false;  // With the client's lease. Whatever it would read may be half written by another.
};

// What NFSv3 leaves to a client that knows of opens: delayed writes, their errors, and files that outlive their names.
// Calls that must come after a file's delayed writes go through here. Whatever waits for those may end with ETIMEDOUT,
// and the writes then stay.
class OpenFiles {
 public:
  // Hears what each delayed write or SETATTR did to a file. After a failure, the Wcc is empty.
  using Observer = std::function<void(const Handle&, const Wcc&)>;

  OpenFiles(Runtime& runtime, ClientFileSystem& files, Observer observer);

  // EACCES unless ACCESS grants all that is wanted.
  Task<Errno> permit(Caller caller, Handle file, uint32_t wanted);
  // Checks no permission. The result is valid until `release`.
  Task<OpenFile*> open(Caller opener, Handle file, bool writable);
  // The rest of an open, once it is permitted. Of open(2)'s flags, it follows O_TRUNC and O_APPEND.
  Task<Errno> start(OpenFile& open, int flags);
  // It hears of each release first.
  void set_release_observer(std::function<void(const OpenFile&)> on_release) { on_release_ = std::move(on_release); }
  // Writes that are left get committed in the background.
  void release(OpenFile& open);
  // Releases everything, and waits for that. Fails if a write ever failed and no application was told.
  Task<Result<void>> close_all();

  // Writers wait here first. That bounds memory, and keeps the changes to a copy behind earlier appends.
  Task<Errno> room(OpenFile open);
  // Takes the data, unless an earlier write has failed.
  Errno write(OpenFile& open, uint64_t offset, std::string_view data);
  // The same at the end of the file, which the proxy server decides. Up to kMaxTransfer stays in one piece.
  Errno append(OpenFile& open, std::string_view data);
  // Whether `finish_write` must follow either, before the program is answered. `syncs` is as for O_SYNC.
  bool write_waits(bool syncs) const { return syncs || files_.syncs_at_origin(); }
  // An open may be released while any of these waits.
  Task<Errno> finish_write(OpenFile& open, bool syncs);
  Task<ReadReply> read(OpenFile open, uint64_t offset, uint32_t count);
  Task<Result<Attributes>> stat(OpenFile open);
  Task<Errno> resize(OpenFile& open, uint64_t size);
  Task<Errno> sync(OpenFile& open);
  Task<Errno> close(OpenFile& open);
  // The last step of a sync, and the only one for a folder. It does nothing where each change is stable by itself.
  Task<Errno> sync_at_origin(Caller caller, Handle file);

  // Waits until the file system shows the writes taken so far.
  Task<Errno> written(Handle file);
  // Waits until they are stable. Then `report` says whether any has failed.
  Task<Errno> committed(Handle file);
  // The same for all files, however long it takes. Writers that go on do not hold it up.
  Task<void> all_committed();
  Errno report(const OpenFile& open);
  // It may have written a version that has become a conflict, so it must not even truncate.
  bool is_stopped(const OpenFile& open) const { return failure_of(open) == Status::io; }

  Task<Result<Attributes>> setattr(Caller caller, SetattrArgs args);
  // `before` stands in if the link is made and the origin then tells nothing of the file.
  Task<Result<Attributes>> link(Caller caller, LinkArgs args, Attributes before);
  // `victim` is the file that loses its name, and `moved` the one that gets it; either is empty if none is known. An
  // open victim lives on under a hidden name until its last release.
  Task<Errno> remove(Caller caller, RemoveArgs args, Handle victim);
  Task<Errno> rename(Caller caller, RenameArgs args, Handle moved, Handle victim);
  // Waits until the hidden names of released files have left `directory`.
  Task<void> tidied(const Handle& directory) { return hidden_.tidied(directory); }
  // Waits while `file` is losing a name, and says whether it did.
  Task<bool> outwait_removal(Handle file);

  // Corrects attributes for delayed writes and a hidden name. False if they are about to change by themselves.
  bool overlay(const Handle& file, Attributes& attributes) const;
  bool is_open(const Handle& file) const { return open_.contains(file); }
  std::vector<Handle> all() const;
  void for_each_open(const Handle& file, const std::function<void(OpenFile&)>& visit);
  bool has_queued(const Handle& file) const { return is_open(file) && find(file)->has_queued(); }
  // Those that may have changes: of writable opens, and of releases that are being stored.
  std::vector<std::shared_ptr<OpenCopy>> written_copies(const Handle& file) const;
  bool is_writing(const Handle& file, std::optional<uint32_t> uid = {}) const;
  size_t writers_of(const Handle& file) const;  // Only those that have a copy.
  uint64_t uncommitted_bytes() const { return budget_.bytes; }

 private:
  struct File {
    bool has_queued() const { return writes && !writes->empty(); }

    std::list<OpenFile> opens;
    std::optional<WriteQueue> writes;   // From the first write on.
    FileErrors::Cursor written_by = 0;  // The cursor of the open whose writes those are.
    uint32_t writer = 0;                // The user who last opened it for writing.
    // Those of releases, while they are being stored.
    std::vector<std::shared_ptr<OpenCopy>> storing;
  };

  std::shared_ptr<File> find(const Handle& file) const;
  void on_reply(const Handle& handle, File& file, Status status, const Wcc& wcc);
  Task<SetattrReply> change_attributes(Caller caller, SetattrArgs args);
  Status failure_of(const OpenFile& open) const;
  WriteQueue& queue_of(const OpenFile& open);
  // For what a program waits for here. Says whether it ended in time.
  Task<bool> attend(CallLabel label, Task<void> work) {
    return files_.within_limit(files_.attend(label, std::move(work)));
  }
  Task<Status> attend(CallLabel label, Task<Status> work);
  Task<Errno> settle(OpenFile* open, std::string_view operation, WaitCause cause,
                     Task<Status> (OpenCopy::*settle_copy)());
  bool is_only_writer(const OpenFile& open) const;
  Task<Status> store_copies(Handle file);
  Task<void> retire(Handle handle, std::shared_ptr<OpenCopy> unstored);

  // A file that is released but not retired counts too, since it may have writes left.
  bool needs_hiding(const Handle& file) const { return open_.contains(file) && !hidden_.has(file); }
  Task<bool> remove_if_unused(Handle file);

  Runtime& runtime_;
  ClientFileSystem& files_;
  FileErrors& errors_;
  const Observer observer_;
  std::function<void(const OpenFile&)> on_release_;
  WriteBudget budget_;
  std::unordered_map<Handle, std::shared_ptr<File>> open_;
  HiddenNames hidden_{runtime_, files_, [this](const Handle& file) { return !open_.at(file)->opens.empty(); }};
  // Exclusive while a file loses a name or is retired, so that no open slips in between the decision and the deed.
  KeyedLocks<Handle> locks_;
  Status untold_ = Status::ok;  // A dropped write of a retired file that no program has heard of.
  Scope retiring_;
};

}  // namespace tailorfs
