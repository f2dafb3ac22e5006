// Syncing and storing copies, and what follows from the server's answer.
#include <cerrno>

#include "common/base/fault_point.h"
#include "proxy-client/whole_file/copies.h"
#include "rpc/fs/random_request.h"

namespace tailorfs {
namespace {

constexpr Duration kPauseAfterRefusal = 10s;
constexpr Duration kLookForRepeats = 100ms;

}  // namespace

// Somebody who waits for a store. When the last one gives up, the store is left to the background.
class Copies::Closer {
 public:
  Closer(Copy& copy, Condition& has_work) : copy_(copy), has_work_(has_work) { ++copy.closers; }
  Closer(const Closer&) = delete;
  ~Closer() {
    if (--copy_.closers == 0 && !copy_.closed.empty()) has_work_.notify_all();
  }

 private:
  Copy& copy_;
  Condition& has_work_;
};

// One content has one request, however often it is synced and closed.
std::shared_ptr<Edition> Copies::edition_of(const Copy& copy) {
  if (!copy.closed.empty() && copy.closed.back()->number == copy.changes) return copy.closed.back();
  if (copy.sealed != nullptr && copy.sealed->number == copy.changes) return copy.sealed;
  return std::make_shared<Edition>(copy.changes, random_request(parts_.runtime), copy.writer, copy.content,
                                   lost_writes_.are_missing(copy.file));
}

std::shared_ptr<Edition> Copies::close(Copy& copy) {
  std::shared_ptr<Edition> edition = edition_of(copy);
  edition->is_partial = false;
  if (current(copy.file).get() == &copy) edition->last_write = lost_writes_.mark();
  if (copy.closed.size() > 1) copy.closed.pop_back();
  if (copy.closed.empty() || copy.closed.back() != edition) copy.closed.push_back(edition);
  copy.has_unstable_writes = false;
  return edition;
}

Task<Status> Copies::sync(CopyPointer copy) {
  if (!copy->is_dirty()) co_return copy->failure;
  const Result<void> sealed = co_await seals_.seal(copy, edition_of(*copy));
  co_return sealed ? copy->failure : from_errno(sealed.error().code);
}

Task<Status> Copies::store(CopyPointer copy) {
  if (!copy->is_dirty()) co_return copy->failure;
  const std::shared_ptr<Edition> edition = close(*copy);
  lost_writes_.stop_waiting(copy->file);
  const Closer waiting(*copy, has_work_);
  // Without a seal the store is as good, but for a crash before it is acknowledged.
  std::ignore = co_await seals_.seal(copy, edition);
  fault_point("store-sealed");
  co_return co_await send_closed(copy, edition->number);
}

// A twin is sealed, so that what the copy has synced or closed is still stored. An NFS client repeats its own writes.
Task<void> Copies::seal_unfinished(CopyPointer copy) {
  if (!copy->has_unclosed_changes() || copy->has_unstable_writes) co_return;
  const std::shared_ptr<Edition> edition = edition_of(*copy);
  if (edition == copy->sealed) co_return;
  edition->is_partial = true;
  const CopyPointer twin = make_copy(copy->file, copy->known);
  std::tie(twin->local, twin->path) = std::tie(copy->local, copy->path);
  if (const Result<void> sealed = co_await seals_.seal(twin, edition); !sealed)
    log::error("what was written to {} since its last sync is lost: {}", copy->path, sealed.error().message);
  unfinished_.push_back(twin);
}

Task<void> Copies::settle(CopyPointer copy) {
  if (copy == nullptr || !copy->is_orphan()) co_return;
  const std::shared_ptr<Edition> edition = copy->closed.back();
  std::ignore = co_await seals_.seal(copy, edition);
  co_await send_closed(copy, edition->number);
}

Task<void> Copies::settle_in_background(CopyPointer copy) {
  copy->is_settling = true;
  co_await settle(copy);
  copy->is_settling = false;
}

// Until the edition with this number, or a later one, is stored.
Task<Status> Copies::send_closed(CopyPointer copy, uint64_t number) {
  const Semaphore::Permit alone = co_await copy->storing.acquire();
  while (!copy->closed.empty()) {
    const std::shared_ptr<Edition> edition = copy->closed.front();
    if (edition->number > number && copy->stored_changes >= number) break;
    auto reply = failure<SetattrReply>(Status::interrupted);
    if (!edition->is_partial) reply = co_await transfers_.store(copy.get(), edition.get());
    fault_point("store-answered");
    if (copy->failure != Status::ok) break;
    if (reply.ok()) {
      note_stored(copy, *edition, reply.wcc);
      continue;
    }
    const bool is_kept = co_await set_aside(copy, reply.status);
    if (is_kept) break;
    note_refused(*copy, *edition, reply.wcc);
    co_return reply.status == Status::overtaken ? Status::io : reply.status;
  }
  co_return copy->failure;
}

void Copies::note_stored(const CopyPointer& copy, const Edition& edition, const Wcc& change) {
  const Content& content = edition.content;
  // The answer to a resend has the present attributes, and so has one that a direct writer has crossed.
  const bool is_exact = change.before && change.after && change.after->size == content.size;
  Attributes stored = change.after.value_or(copy->known);
  if (!is_exact)
    link::DirtyAttributes{content.size, content.mtime, stored.ctime, copy->local->version}.apply_to(stored);
  copy->origin = Wcc::Before::of(stored);
  copy->base = is_exact ? std::optional(content) : std::nullopt;
  copy->stored_changes = edition.number;
  copy->closed.pop_front();
  copy->unkept = Status::ok;
  trouble_.clear("stores work again");
  if (copy->sealed != nullptr && copy->sealed->number <= edition.number) seals_.erase(*copy);
  seals_.update(*copy);
  lost_writes_.settle(copy->file, edition.last_write);
  if (copy->changes != edition.number) return;

  copy->known = stored;
  copy->local.reset();
  copy->is_in_block_cache = false;
  dirty_.erase(copy->id);
  const CopyPointer rival = current(copy->file);
  const bool is_whole = std::ranges::none_of(content.blocks, [](const auto& block) { return block.second->is_lost(); });
  if (!is_exact || !is_whole || is_superseded(*copy)) {
    if (rival == copy) current_.erase(copy->file);
  } else if (rival != copy && (rival == nullptr || !rival->is_dirty())) {
    // A copy that has once stopped being current never is again, so that a kernel can keep its pages apart.
    const CopyPointer twin = current_[copy->file] = make_copy(copy->file, stored);
    twin->base = twin->content = content;
    twin->writer = copy->writer;
    twin->is_in_block_cache = false;
    note_use(*twin);
  }
  note_use(*copy);
}

// Prepares the next try. The server would give the same request the same answer, and a store that it has taken back
// leaves the same content under a new version.
void Copies::note_refused(Copy& copy, Edition& edition, const Wcc& change) {
  copy.retry_at = parts_.runtime.now() + kPauseAfterRefusal;
  edition.request = random_request(parts_.runtime);
  if (change.before && change.after && change.before->version == copy.origin.version)
    copy.origin = Wcc::Before::of(*change.after);
  seals_.update(copy);
}

// If even this fails, the copy stays as it is, and is tried again.
Task<bool> Copies::set_aside(CopyPointer copy, Status why) {
  std::string reason = "the store was refused: " + describe(why);
  if (why == Status::overtaken) reason = "another writer changed the file before an interrupted store ended";
  if (why == Status::interrupted) reason = "this client ended while the file was being written";
  if (why == Status::stale) reason = "the file was removed or replaced while it was open";
  if (const std::string path = parts_.metadata.path_of(copy->file); !path.empty()) copy->path = path;

  // No write may slip in behind the one copy that is kept.
  const Status failure = copy->pause = why == Status::overtaken ? Status::io : why;
  const auto resume = [&](void* /*nothing*/) { copy->pause = Status::ok; };
  const std::unique_ptr<void, decltype(resume)> paused(copy.get(), resume);
  const Result<std::string> kept = co_await seals_.keep_as_conflict(copy->content, copy->path, reason);
  if (!kept) {
    copy->unkept = from_errno(kept.error().code);
    trouble_.report(
        fmt::format("cannot store {} ({}), or keep it as a conflict: {}", copy->path, reason, kept.error().message));
    co_return false;
  }
  log::error("{} was not stored: {}; it is kept as {}", copy->path, reason, *kept);
  give_up(copy, failure);
  co_return true;
}

bool Copies::has_unkept() const {
  return std::ranges::any_of(dirty_, [](const auto& entry) { return entry.second->unkept != Status::ok; });
}

void Copies::give_up(const CopyPointer& copy, Status why) {
  if (copy->local && copy->opens == 0 && why != Status::stale) verifier_ = Verifier{parts_.runtime.random()};
  copy->failure = why;
  copy->closed.clear();
  seals_.erase(*copy);
  dirty_.erase(copy->id);
  if (why == Status::stale) lost_writes_.forget(copy->file);
  const auto found = current_.find(copy->file);
  if (found == current_.end() || found->second != copy) return;
  current_.erase(found);
  lost_writes_.note_loss(copy->file);
}

Task<Result<void>> Copies::flush() {
  const std::map<uint64_t, CopyPointer> copies = dirty_;
  Result<void> outcome;
  for (const auto& [id, copy] : copies) {
    while (copy->has_unstable_writes && lost_writes_.are_missing(copy->file))
      co_await parts_.runtime.sleep(kLookForRepeats);
    if (copy->has_unstable_writes && copy->is_dirty()) close(*copy);
    const uint64_t changes = copy->changes;
    if (!copy->closed.empty()) co_await send_closed(copy, copy->closed.back()->number);
    if (!copy->is_dirty() || copy->stored_changes >= changes) continue;
    outcome = copy->closed.empty()
                  ? Error{EBUSY, fmt::format("{} is open for writing, and is stored when it is closed", copy->path)}
                  : Error{EIO, trouble_.current()};
  }
  co_return outcome;
}

}  // namespace tailorfs
