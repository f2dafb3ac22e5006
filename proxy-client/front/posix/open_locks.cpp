#include "proxy-client/front/posix/open_locks.h"

#include <sys/file.h>

#include <cerrno>

#include "common/async/contained.h"
#include "common/async/race.h"

namespace tailorfs {

Result<Lock> to_lock(const struct flock& wanted) {
  if (wanted.l_type != F_RDLCK && wanted.l_type != F_WRLCK && wanted.l_type != F_UNLCK) return Error{EINVAL};
  if (wanted.l_start < 0 || (wanted.l_len < 0 && wanted.l_start + wanted.l_len < 0)) return Error{EINVAL};
  if (wanted.l_len > 0 && wanted.l_len - 1 > INT64_MAX - wanted.l_start) return Error{EOVERFLOW};
  const auto start = static_cast<uint64_t>(wanted.l_start);
  const uint64_t other_end = wanted.l_len == 0 ? kEndOfLocks : start + static_cast<uint64_t>(wanted.l_len);
  Lock lock{.range = {std::min(start, other_end), std::max(start, other_end)},
            .pid = static_cast<uint32_t>(wanted.l_pid)};
  if (wanted.l_type != F_UNLCK) lock.mode = wanted.l_type == F_RDLCK ? LockMode::shared : LockMode::exclusive;
  return lock;
}

Lock to_lock(int operation, uint64_t owner, pid_t pid) {
  Lock lock{.owner = {.id = owner}, .family = LockFamily::flock, .pid = static_cast<uint32_t>(pid)};
  if (operation != LOCK_UN) lock.mode = operation == LOCK_SH ? LockMode::shared : LockMode::exclusive;
  return lock;
}

struct flock to_flock(const std::optional<Lock>& obstacle, bool is_foreign) {
  if (!obstacle) return {.l_type = F_UNLCK, .l_whence = SEEK_SET};
  return {.l_type = static_cast<short>(obstacle->mode == LockMode::shared ? F_RDLCK : F_WRLCK),
          .l_whence = SEEK_SET,
          .l_start = static_cast<off_t>(obstacle->range.begin),
          .l_len = obstacle->range.end >= kEndOfLocks ? 0 : static_cast<off_t>(obstacle->range.size()),
          .l_pid = is_foreign ? 0 : static_cast<pid_t>(obstacle->pid)};
}

OpenLocks::OpenLocks(ClientFileSystem& files, OpenFiles& open_files, Pages* pages)
    : files_(files), locks_(files.locks()), open_files_(open_files), pages_(pages) {
  if (locks_ == nullptr) return;
  locks_->attach(*this);
  open_files_.set_release_observer(std::bind_front(&OpenLocks::on_release, this));
}

OpenLocks::~OpenLocks() {
  if (locks_ == nullptr) return;
  open_files_.set_release_observer(nullptr);
  locks_->detach(*this);
  for (const auto& [file, owners] : std::exchange(owners_, {})) {
    for (const auto& [owner, open] : owners) drop(file, owner);
  }
}

uint64_t OpenLocks::owner_of(OpenFile& open) {
  if (open.lock_owner == 0) open.lock_owner = new_owner();
  return open.lock_owner;
}

Task<Errno> OpenLocks::set(OpenFile* open, Lock lock, bool waits, std::optional<Interruption> interruption) {
  using Outcome = LockVerdict::Outcome;
  if (locks_ == nullptr) co_return ENOLCK;
  if (open->has_lost_locks) co_return EIO;
  const Result<bool> is_done = locks_->weaken(open->file, lock);
  if (!is_done) co_return is_done.error().code;
  if (*is_done) {
    if (lock.mode != LockMode::none) note_lock(*open, lock);
    Task<void> reporting = reported(*open);
    if (interruption) {
      co_await ends_before(std::move(reporting), std::move(interruption->comes));
    } else {
      co_await reporting;
    }
    co_return 0;
  }
  // `flock` converts a lock by giving it up first, so two that do so at once cannot block each other.
  if (lock.family == LockFamily::flock) drop(open->file, {lock.family, lock.owner.id});
  const Result<LockVerdict> verdict =
      co_await ask(open, lock, waits ? LockAsk::wait : LockAsk::attempt, std::move(interruption));
  if (!verdict || verdict->outcome == Outcome::granted) co_return verdict.error().code;
  co_return verdict->outcome == Outcome::deadlock ? EDEADLK : EAGAIN;
}

Task<Result<struct flock>> OpenLocks::test(OpenFile* open, Lock lock, std::optional<Interruption> interruption) {
  if (locks_ == nullptr) co_return Error{ENOLCK};
  if (open->has_lost_locks) co_return Error{EIO};
  if (lock.mode == LockMode::none) co_return Error{EINVAL};
  const Result<LockVerdict> verdict = co_await ask(open, lock, LockAsk::test, std::move(interruption));
  if (!verdict) co_return verdict.error();
  co_return to_flock(verdict->obstacle, verdict->obstacle && verdict->obstacle->owner.client != locks_->client());
}

// An answer that has come counts, even if the wait for it has been cut short in the same instant.
Task<Result<LockVerdict>> OpenLocks::ask(OpenFile* open, Lock lock, LockAsk how,
                                         std::optional<Interruption> interruption) {
  Answer answer;
  bool is_in_time = true;
  const CallLabel label{"lock", WaitCause::locks,       open->opener.credential.uid, &open->file,
                        "",     /*is_about_data=*/false};
  Task<void> requesting = request(open, lock, how, interruption ? interruption->on_blocked : nullptr, &answer);
  Task<void> limited = assign(&is_in_time, files_.within_limit(files_.attend(label, std::move(requesting))));
  if (interruption) {
    co_await ends_before(std::move(limited), std::move(interruption->comes));
  } else {
    co_await limited;
  }
  co_return answer.value_or(Error{is_in_time ? EINTR : ETIMEDOUT});
}

Task<void> OpenLocks::request(OpenFile* open, Lock lock, LockAsk how, std::function<void()> on_blocked,
                              Answer* answer) {
  const Result<LockVerdict> verdict = co_await locks_->request(open->file, lock, how, std::move(on_blocked));
  answer->emplace(verdict);
  if (verdict && verdict->outcome == LockVerdict::Outcome::granted && how != LockAsk::test) note_lock(*open, lock);
}

void OpenLocks::note_lock(OpenFile& open, const Lock& lock) {
  open.has_locked = true;
  owners_[open.file][{lock.family, lock.owner.id}] = &open;
}

void OpenLocks::drop(const Handle& file, Owner owner) {
  if (const auto found = owners_.find(file); found != owners_.end()) {
    found->second.erase(owner);
    if (found->second.empty()) owners_.erase(found);
  }
  std::ignore = locks_->weaken(file, {{.id = owner.second}, owner.first});
}

bool OpenLocks::drop_process(const Handle& file, uint64_t owner) {
  const auto found = owners_.find(file);
  if (found == owners_.end() || !found->second.contains({LockFamily::fcntl, owner})) return false;
  drop(file, {LockFamily::fcntl, owner});
  return locks_->is_unreported(file);
}

void OpenLocks::on_release(const OpenFile& open) {
  const auto found = open.has_locked ? owners_.find(open.file) : owners_.end();
  if (found == owners_.end()) return;
  for (const auto& [owner, through] : std::map(found->second)) {
    if (through == &open) drop(open.file, owner);
  }
}

Task<void> OpenLocks::reported(OpenFile open) {
  if (!locks_->is_unreported(open.file)) co_return;
  const CallLabel label{"unlock", WaitCause::locks,       open.opener.credential.uid, &open.file,
                        "",       /*is_about_data=*/false};
  co_await files_.within_limit(files_.attend(label, locks_->reported()));
}

Task<void> OpenLocks::hand_down(std::vector<Handle> files) {
  for (const Handle& file : files) {
    if (pages_ != nullptr && open_files_.is_writing(file)) co_await pages_->drop_pages(file);
  }
  co_await open_files_.all_committed();
  for (const Handle& file : files) {
    const std::vector<std::shared_ptr<OpenCopy>> copies = open_files_.written_copies(file);
    // A failure stays with the copy, whose next write or close gets it.
    for (const std::shared_ptr<OpenCopy>& copy : copies) co_await contained(copy->store(), Status::server_fault);
  }
}

std::vector<std::shared_ptr<OpenCopy>> OpenLocks::copies_of(const Handle& file) const {
  std::vector<std::shared_ptr<OpenCopy>> copies;
  open_files_.for_each_open(file, [&](const OpenFile& open) {
    if (open.copy) copies.push_back(open.copy);
  });
  return copies;
}

bool OpenLocks::has_old_copies(const Handle& file) const {
  return !std::ranges::all_of(copies_of(file), &OpenCopy::is_current);
}

Task<Status> OpenLocks::refresh(std::vector<Handle> files) {
  for (const Handle& file : files) {
    const std::vector<std::shared_ptr<OpenCopy>> copies = copies_of(file);
    for (const std::shared_ptr<OpenCopy>& copy : copies) {
      if (!copy->is_current()) co_await contained(copy->store(), Status::server_fault);
    }
    for (const std::shared_ptr<OpenCopy>& copy : copies) {
      if (const Status status = co_await copy->renew(); status != Status::ok) co_return status;
    }
  }
  if (pages_ == nullptr) co_return Status::ok;
  Subtasks renewals;
  for (const Handle& file : files) renewals.spawn(pages_->renew_pages(file));
  co_await renewals.join();
  co_return Status::ok;
}

void OpenLocks::note_lost_locks(const Handle& file) {
  owners_.erase(file);
  open_files_.for_each_open(file, [](OpenFile& open) { open.has_lost_locks = open.has_locked || open.writable; });
  if (pages_ != nullptr) dropping_.spawn(pages_->drop_pages(file));
}

}  // namespace tailorfs
