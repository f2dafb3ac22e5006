#include "proxy-client/front/posix/open_files.h"

#include <fcntl.h>
#include <sys/stat.h>

#include <algorithm>
#include <cerrno>

#include "common/async/contained.h"
#include "common/base/log.h"
#include "rpc/link/whole_file.h"

namespace tailorfs {
namespace {

Task<void> wait_for_room(WriteBudget* budget) {
  while (budget->used() >= WriteBudget::kLimit) co_await budget->freed.wait();
}

bool sets_id(uint32_t mode) { return (mode & S_ISUID) != 0 || (mode & (S_ISGID | S_IXGRP)) == (S_ISGID | S_IXGRP); }

SetattrArgs resizing(const Handle& file, uint64_t size) {
  return {file, {.size = size, .mtime = {NewTime::How::server_time}}};
}

}  // namespace

uint32_t rights_to_open(int flags) {
  const bool modifies = (flags & O_ACCMODE) != O_RDONLY || (flags & O_TRUNC) != 0;
  return ((flags & O_ACCMODE) == O_WRONLY ? 0 : may::read) | (modifies ? may::modify : 0);
}

OpenFiles::OpenFiles(Runtime& runtime, ClientFileSystem& files, Observer observer)
    : runtime_(runtime), files_(files), errors_(files.errors()), observer_(std::move(observer)) {}

std::shared_ptr<OpenFiles::File> OpenFiles::find(const Handle& file) const {
  const auto found = open_.find(file);
  return found == open_.end() ? nullptr : found->second;
}

Task<Errno> OpenFiles::permit(Caller caller, Handle file, uint32_t wanted) {
  const AccessArgs args{file, wanted};
  const AccessReply reply = co_await files_.call(caller, args);
  if (!reply.ok()) co_return to_errno(reply.status);
  co_return (reply.granted & wanted) == wanted ? 0 : EACCES;
}

Task<OpenFile*> OpenFiles::open(Caller opener, Handle file, bool writable) {
  // A conflict is no concern of this open's, once the writes from before it have been refused. One COMMIT must not
  // stand for both theirs and ours.
  const auto has_lost_writes = [&] {
    const auto state = find(file);
    return state && state->writes && !state->writes->empty() && errors_.refuses(file, {state->written_by, true});
  };
  do {
    if (writable && has_lost_writes()) {
      if (const Errno late = co_await committed(file); late != 0) break;
    }
    co_await outwait_removal(file);
  } while (writable && has_lost_writes());

  std::shared_ptr<File>& state = open_[file];
  if (!state) {
    state = std::make_shared<File>();
    errors_.hold(file);
  }
  if (writable) state->writer = opener.credential.uid;
  if (!writable) {
    opener.errors_seen = errors_.sample(file);
  } else {
    opener.errors_seen = has_lost_writes() ? state->written_by : errors_.open_for_writing(file);
  }
  co_return &state->opens.emplace_back(file, opener, writable);
}

Task<Errno> OpenFiles::start(OpenFile& open, int flags) {
  // Appends go to the server, so an appender needs no copy.
  const bool wants_copy = files_.opens_copies() && !(open.writable && (flags & O_APPEND) != 0);
  const bool truncates = (flags & O_TRUNC) != 0;
  if (truncates && !(wants_copy && open.writable)) {
    if (const Errno error = co_await resize(open, 0)) co_return error;
  }
  if (!wants_copy) co_return 0;
  if (const Errno error = co_await committed(open.file)) co_return error;
  const OpenedCopy opened = co_await files_.open_copy(open.opener, open.file, truncates && open.writable);
  open.copy = opened.copy;
  co_return to_errno(opened.status);
}

void OpenFiles::release(OpenFile& open) {
  if (on_release_) on_release_(open);
  const Handle handle = open.file;
  // A mapping is written after the close.
  const bool stores = open.copy && open.writable && open.copy->is_dirty() && is_only_writer(open);
  const std::shared_ptr<OpenCopy> unstored = stores ? open.copy : nullptr;
  std::list<OpenFile>& opens = open_.at(handle)->opens;
  opens.remove_if([&](const OpenFile& other) { return &other == &open; });
  if (opens.empty() || stores) retiring_.spawn(retire(handle, unstored));
}

Task<void> OpenFiles::retire(Handle handle, std::shared_ptr<OpenCopy> unstored) {
  const auto state = find(handle);
  if (unstored != nullptr) {
    state->storing.push_back(unstored);
    // If that was the file's last name, nothing is left to store.
    const bool is_removed = co_await remove_if_unused(handle);
    Status stored = Status::timed_out;
    co_await files_.within_limit(assign(&stored, contained(unstored->store(), Status::server_fault)));
    // After a time-out the store goes on in the background.
    if (stored != Status::ok && stored != Status::timed_out && !(is_removed && stored == Status::stale))
      errors_.note_dropped(handle, errors_.sample(handle), stored);
    std::erase(state->storing, unstored);
    unstored.reset();
  }
  if (state->writes) co_await state->writes->committed();
  const auto guard = co_await locks_.exclusive(handle);
  const auto file = find(handle);
  // If it has been opened again meanwhile, a later release retires it.
  if (!file || !file->opens.empty() || !file->storing.empty() || (file->writes && !file->writes->empty())) co_return;

  const bool is_removed = co_await hidden_.remove(handle);
  if (const Status untold = errors_.release(handle); !is_removed && untold_ == Status::ok) untold_ = untold;
  open_.erase(handle);
}

Task<Result<void>> OpenFiles::close_all() {
  std::vector<OpenFile*> left;
  for (const auto& [handle, file] : open_) {
    for (OpenFile& open : file->opens) left.push_back(&open);
  }
  for (OpenFile* open : left) release(*open);
  co_await retiring_.join();
  if (untold_ == Status::ok) co_return {};
  co_return system_error("data written through the mount was lost after its file was closed", to_errno(untold_));
}

Task<Errno> OpenFiles::room(OpenFile open) {
  if (open.copy) co_return co_await written(open.file);
  if (budget_.used() < WriteBudget::kLimit) co_return 0;
  const CallLabel label{"write", WaitCause::changes, open.opener.credential.uid, &open.file};
  const bool in_time = co_await attend(label, wait_for_room(&budget_));
  co_return in_time ? 0 : ETIMEDOUT;
}

WriteQueue& OpenFiles::queue_of(const OpenFile& open) {
  const Handle& handle = open.file;
  File& file = *open_.at(handle);
  file.written_by = open.opener.errors_seen.value();
  if (!file.writes) {
    file.writes.emplace(runtime_, files_.without_limit(), budget_, handle,
                        [this, &file, handle](Status status, const Wcc& wcc) { on_reply(handle, file, status, wcc); });
  }
  return *file.writes;
}

Errno OpenFiles::write(OpenFile& open, uint64_t offset, std::string_view data) {
  if (const Errno failure = report(open)) return failure;
  if (open.copy) return to_errno(open.copy->write(offset, data));
  queue_of(open).add(open.opener, offset, data);
  return 0;
}

Errno OpenFiles::append(OpenFile& open, std::string_view data) {
  if (const Errno failure = report(open)) return failure;
  if (open.copy) return to_errno(open.copy->write(link::kEndOfFile, data));
  queue_of(open).append(open.opener, data);
  return 0;
}

Task<ReadReply> OpenFiles::read(OpenFile open, uint64_t offset, uint32_t count) {
  if (open.has_lost_locks) co_return failure<ReadReply>(Status::io);
  if (const Errno late = co_await written(open.file); late != 0) co_return failure<ReadReply>(Status::timed_out);
  if (open.copy) co_return co_await open.copy->read(offset, count);
  const ReadArgs args{open.file, offset, count};
  const auto state = find(open.file);
  const WriteQueue::Shown own = state && state->has_queued() ? state->writes->shown(args) : WriteQueue::Shown();
  const ReadReply reply = co_await files_.call(open.opener, args);
  // An origin that has crashed lacks what was not committed, and a commit sends that again.
  if (!reply.ok() || own.is_in(offset, reply)) co_return reply;
  if (const Errno late = co_await committed(open.file); late != 0) co_return failure<ReadReply>(Status::timed_out);
  co_return co_await files_.call(open.opener, args);
}

Task<Result<Attributes>> OpenFiles::stat(OpenFile open) {
  if (const Errno late = co_await written(open.file)) co_return Error{late};
  Result<Attributes> attributes = open.copy ? open.copy->attributes() : Attributes();
  if (!open.copy) attributes = co_await stat_file(files_, open.opener, open.file, Use::browse);
  if (attributes) overlay(open.file, *attributes);
  co_return attributes;
}

Task<Errno> OpenFiles::resize(OpenFile& open, uint64_t size) {
  if (open.copy) {
    const Errno error = co_await room(open);
    co_return error != 0 ? error : to_errno(open.copy->resize(size));
  }
  if (is_stopped(open)) co_return report(open);
  const SetattrArgs args = resizing(open.file, size);
  const SetattrReply reply = co_await change_attributes(open.opener, args);
  co_return to_errno(reply.status);
}

// Without a sync, this only puts the write into the journal, where it keeps its place among all other changes.
Task<Errno> OpenFiles::finish_write(OpenFile& open, bool syncs) {
  return syncs ? sync(open) : settle(&open, "write", WaitCause::changes, &OpenCopy::sync);
}

Task<Errno> OpenFiles::sync(OpenFile& open) {
  const OpenFile held = open;
  if (const Errno error = co_await settle(&open, "fsync", WaitCause::syncs, &OpenCopy::sync)) co_return error;
  co_return co_await sync_at_origin(held.opener, held.file);
}

Task<Errno> OpenFiles::sync_at_origin(Caller caller, Handle file) {
  if (!files_.syncs_at_origin()) co_return 0;
  caller.may_stay_unsynced = false;
  const CommitArgs args{.file = file};
  const CommitReply reply = co_await files_.call(caller, args);
  co_return to_errno(reply.status);
}

Task<Errno> OpenFiles::close(OpenFile& open) {
  if (open.copy && hidden_.has(open.file) && open.copy->attributes().links <= 1) co_return report(open);
  co_return co_await settle(&open, "close", WaitCause::changes, &OpenCopy::store);
}

Task<Errno> OpenFiles::settle(OpenFile* open, std::string_view operation, WaitCause cause,
                              Task<Status> (OpenCopy::*settle_copy)()) {
  const OpenFile held = *open;
  const auto state = find(held.file);
  const CallLabel label{operation, cause, held.opener.credential.uid, &held.file};
  if (held.copy && held.writable) {
    const Status status = co_await attend(label, (*held.copy.*settle_copy)());
    if (status != Status::ok) co_return to_errno(status);
  }
  if (state->has_queued()) {
    if (const bool in_time = co_await attend(label, state->writes->committed()); !in_time) co_return ETIMEDOUT;
  }
  const bool is_open = std::ranges::any_of(state->opens, [&](const OpenFile& each) { return &each == open; });
  co_return is_open ? report(*open) : EINTR;
}

Task<Status> OpenFiles::attend(CallLabel label, Task<Status> work) {
  Status status = Status::timed_out;
  co_await attend(label, assign(&status, contained(std::move(work), Status::server_fault)));
  co_return status;
}

std::vector<std::shared_ptr<OpenCopy>> OpenFiles::written_copies(const Handle& file) const {
  const auto state = find(file);
  if (!state) return {};
  std::vector<std::shared_ptr<OpenCopy>> copies = state->storing;
  for (const OpenFile& open : state->opens) {
    if (open.copy && open.writable) copies.push_back(open.copy);
  }
  return copies;
}

Task<Status> OpenFiles::store_copies(Handle file) {
  const std::vector<std::shared_ptr<OpenCopy>> copies = written_copies(file);
  const CallLabel label{"write", WaitCause::changes, copies.empty() ? 0 : find(file)->writer, &file};
  for (const std::shared_ptr<OpenCopy>& copy : copies) {
    if (const Status status = co_await attend(label, copy->store()); status != Status::ok) co_return status;
  }
  co_return Status::ok;
}

bool OpenFiles::is_only_writer(const OpenFile& open) const {
  return std::ranges::none_of(open_.at(open.file)->opens, [&](const OpenFile& other) {
    return &other != &open && other.writable && other.copy && other.copy->identity() == open.copy->identity();
  });
}

void OpenFiles::on_reply(const Handle& handle, File& file, Status status, const Wcc& wcc) {
  if (status == Status::ok) return observer_(handle, wcc);
  observer_(handle, Wcc());
  const auto knows_of_none = [this](const OpenFile& open) { return failure_of(open) == Status::ok; };
  if (file.opens.empty() || std::ranges::any_of(file.opens, knows_of_none))
    errors_.note_dropped(handle, file.written_by, status);
}

Status OpenFiles::failure_of(const OpenFile& open) const {
  return errors_.since(open.file, open.opener.errors_seen.value(), open.writable);
}

Errno OpenFiles::report(const OpenFile& open) {
  return to_errno(errors_.tell(open.file, open.opener.errors_seen.value(), open.writable));
}

Task<Errno> OpenFiles::written(Handle file) {
  const auto state = find(file);
  if (!state || !state->has_queued()) co_return 0;
  const CallLabel label{"write", WaitCause::changes, state->writer, &file};
  const bool in_time = co_await attend(label, state->writes->written());
  co_return in_time ? 0 : ETIMEDOUT;
}

Task<Errno> OpenFiles::committed(Handle file) {
  const auto state = find(file);
  if (!state || !state->has_queued()) co_return 0;
  const CallLabel label{"write", WaitCause::changes, state->writer, &file};
  const bool in_time = co_await attend(label, state->writes->committed());
  co_return in_time ? 0 : ETIMEDOUT;
}

Task<void> OpenFiles::all_committed() {
  Subtasks waits;
  std::vector<std::shared_ptr<File>> files;
  for (const auto& [handle, file] : open_) {
    if (file->writes) files.push_back(file);
  }
  const auto commit = [](std::shared_ptr<File> file) -> Task<void> { co_await file->writes->committed(); };
  for (const std::shared_ptr<File>& file : files) waits.spawn(commit(file));
  co_await waits.join();
}

Task<Result<Attributes>> OpenFiles::setattr(Caller caller, SetattrArgs args) {
  const SetattrReply reply = co_await change_attributes(caller, args);
  if (!reply.ok()) co_return error_of(reply.status);
  co_return co_await told_or_asked(files_, caller, args.file, reply.wcc.after);
}

Task<SetattrReply> OpenFiles::change_attributes(Caller caller, SetattrArgs args) {
  if (!caller.errors_seen) caller.errors_seen = errors_.sample(args.file);
  // A store that came later would clear these bits, as any write does.
  if (sets_id(args.changes.mode.value_or(0))) {
    const Status stored = co_await store_copies(args.file);
    if (stored != Status::ok) co_return failure<SetattrReply>(stored);
  }
  // Written is not enough: a write that had to be sent again would undo a truncation, or move the times.
  if (const Errno late = co_await committed(args.file); late != 0) co_return failure<SetattrReply>(Status::timed_out);
  const SetattrReply reply = co_await files_.call(caller, args);
  if (reply.ok()) observer_(args.file, reply.wcc);
  co_return reply;
}

Task<Result<Attributes>> OpenFiles::link(Caller caller, LinkArgs args, Attributes before) {
  if (const Errno late = co_await committed(args.file)) co_return Error{late};
  const LinkReply reply = co_await files_.call(caller, args);
  if (!reply.ok()) co_return error_of(reply.status);
  ++before.links;
  co_return reply.attributes.value_or(before);
}

Task<Errno> OpenFiles::remove(Caller caller, RemoveArgs args, Handle victim) {
  if (args.is_directory) co_await hidden_.await_late_releases(victim);
  KeyedLocks<Handle>::Guard guard;
  if (!victim.empty()) guard = co_await locks_.exclusive(victim);
  if (hidden_.is_name_of(victim, args.directory, args.name)) co_return EBUSY;
  if (needs_hiding(victim)) co_return to_errno(co_await hidden_.hide(caller, args, victim));
  const RemoveReply removed = co_await files_.call(caller, args);
  co_return to_errno(removed.status);
}

Task<Errno> OpenFiles::rename(Caller caller, RenameArgs args, Handle moved, Handle victim) {
  caller.errors_seen = errors_.sample(moved);
  if (const Errno error = co_await committed(moved)) co_return error;
  // The origin must never hold an empty file where a whole one was.
  if (const Errno error = to_errno(co_await store_copies(victim.empty() ? Handle() : moved))) co_return error;
  co_await hidden_.await_late_releases(victim);
  KeyedLocks<Handle>::Guard guard;
  if (!victim.empty()) guard = co_await locks_.exclusive(victim);
  if (hidden_.is_name_of(moved, args.from_directory, args.from_name) ||
      hidden_.is_name_of(victim, args.to_directory, args.to_name)) {
    co_return EBUSY;
  }
  if (victim != moved && needs_hiding(victim)) co_return to_errno(co_await hidden_.replace(caller, args, victim));
  const RenameReply renamed = co_await files_.call(caller, args);
  co_return to_errno(renamed.status);
}

// Says whether a hidden name has gone.
Task<bool> OpenFiles::remove_if_unused(Handle file) {
  if (!hidden_.has(file)) co_return false;
  const auto guard = co_await locks_.exclusive(file);
  if (!hidden_.has(file) || !open_.at(file)->opens.empty()) co_return false;
  co_return co_await hidden_.remove(file);
}

Task<bool> OpenFiles::outwait_removal(Handle file) {
  if (!locks_.in_use(file)) co_return false;
  const auto guard = co_await locks_.shared(file);
  co_return true;
}

bool OpenFiles::overlay(const Handle& file, Attributes& attributes) const {
  const auto state = find(file);
  if (!state) return true;
  if (hidden_.has(file) && attributes.links > 0) --attributes.links;
  const uint64_t pending = state->writes ? state->writes->pending_size() : 0;
  attributes.size = std::max(attributes.size, pending);
  return pending == 0;
}

std::vector<Handle> OpenFiles::all() const {
  std::vector<Handle> files;
  for (const auto& [handle, file] : open_) files.push_back(handle);
  return files;
}

void OpenFiles::for_each_open(const Handle& file, const std::function<void(OpenFile&)>& visit) {
  if (const auto state = find(file)) std::ranges::for_each(state->opens, visit);
}

size_t OpenFiles::writers_of(const Handle& file) const {
  const auto state = find(file);
  const auto writes_copy = [](const OpenFile& open) { return open.writable && open.copy; };
  return state ? std::ranges::count_if(state->opens, writes_copy) : 0;
}

bool OpenFiles::is_writing(const Handle& file, std::optional<uint32_t> uid) const {
  const auto state = find(file);
  return state && std::ranges::any_of(state->opens, [&](const OpenFile& open) {
           return open.writable && (!uid || open.opener.credential.uid == *uid);
         });
}

}  // namespace tailorfs
