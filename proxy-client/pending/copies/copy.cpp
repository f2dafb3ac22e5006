#include "proxy-client/pending/copies/copy.h"

namespace tailorfs {

Copy::Closer::Closer(Copy& copy) : copy_(copy) {
  ++copy.closers_;
  copy.offer_if_orphan();
}

Copy::Closer::~Closer() {
  --copy_.closers_;
  copy_.offer_if_orphan();
}

Copy::Copy(uint64_t id, const Handle& file, const Attributes& known, std::optional<Content> content,
           const Credential& fetcher)
    : id_(id),
      file_(file),
      content_(content.value_or(Content())),
      known_(known),
      origin_(Wcc::Before::of(known)),
      base_(std::move(content)),
      writer_(fetcher) {
  offer_if_orphan();
}

void Copy::recover(const SnapshotPointer& synced, const Wcc::Before& origin, std::optional<Content> base,
                   std::string path, Runtime& runtime) {
  content_ = synced->content;
  origin_ = origin;
  base_ = std::move(base);
  path_ = std::move(path);
  local_ = {content_.size, content_.mtime, runtime.wall_time(), Version{runtime.random()}};
  changes_ = synced->number;
  delivery_.change(runtime.now());
  close(synced);
}

Attributes Copy::attributes() const {
  Attributes shown = known_;
  if (local_) local_->apply_to(shown);
  return shown;
}

Status Copy::refusal() const {
  if (delivery_.stage() == Delivery::Stage::dropped) return Status::stale;
  if (!delivery_.has_lost()) return Status::ok;
  return delivery_.cause() == Status::overtaken ? Status::io : delivery_.cause();
}

bool Copy::learn(const Attributes& news) {
  if (news.seen < known_.seen) return true;
  if (!local_ && news.version != known_.version) return false;
  if (news.ctime != known_.ctime) {
    usage.allowed.clear();
    if (local_) local_->ctime = std::max(local_->ctime + 1ns, news.ctime);
  }
  if (news.version == origin_.version) origin_ = Wcc::Before::of(news);
  known_ = news;
  return true;
}

void Copy::follow_append(Content longer, const Attributes& after) {
  longer.mtime = after.mtime;
  base_ = content_ = std::move(longer);
  known_ = after;
  origin_ = Wcc::Before::of(after);
}

void Copy::follow_permissions(const Attributes& after) {
  std::tie(known_.mode, known_.uid, known_.gid) = std::tie(after.mode, after.uid, after.gid);
}

void Copy::note_edit(const Credential& writer, Runtime& runtime) {
  check(delivery_.change(runtime.now()), "a copy that has lost takes no change");
  const WallTime now = runtime.wall_time();
  if (!local_) local_ = {.ctime = known_.ctime, .version = Version{runtime.random()}};
  content_.mtime = now;
  local_ = {content_.size, now, std::max(now, local_->ctime + 1ns),
            Version{static_cast<uint64_t>(local_->version) + 1}};
  writer_ = writer;
  ++changes_;
}

void Copy::note_mtime(WallTime mtime) {
  content_.mtime = local_.value().mtime = mtime;
  ++changes_;
}

void Copy::close(const SnapshotPointer& latest) {
  if (closed_.size() > 1) closed_.pop_back();
  if (closed_.empty() || closed_.back() != latest) closed_.push_back(latest);
  has_unstable_writes_ = false;
  delivery_.hurry();
  offer_if_orphan();
}

bool Copy::note_stored(const Wcc& change) {
  const SnapshotPointer snapshot = closed_.front();
  const Content& content = snapshot->content;
  // The answer to a resend has the present attributes, and so has one that a direct writer has crossed.
  const bool is_exact = change.before && change.after && change.after->size == content.size;
  Attributes stored = change.after.value_or(known_);
  if (!is_exact)
    link::DirtyAttributes{content.size, content.mtime, stored.ctime, local_.value().version}.apply_to(stored);
  origin_ = Wcc::Before::of(stored);
  base_ = is_exact ? std::optional(content) : std::nullopt;
  stored_changes_ = snapshot->number;
  closed_.pop_front();
  offer_if_orphan();
  if (changes_ == snapshot->number) {
    known_ = stored;
    local_.reset();
    usage.is_in_block_cache = false;
    delivery_.deliver();
  } else {
    delivery_.advance();
  }
  return is_exact;
}

bool Copy::rebase_on_earlier_store(const Attributes& present) {
  if (std::exchange(earlier_store_, std::nullopt) != SizeAndMtime(present.size, present.mtime)) return false;
  origin_ = Wcc::Before::of(present);
  base_.reset();
  return true;
}

// The server would give the same request the same answer, and a store that it has taken back leaves the same content
// under a new version.
void Copy::note_refused(const Wcc& change, RequestId next_request) {
  closed_.front()->request = next_request;
  if (change.before && change.after && change.before->version == origin_.version)
    origin_ = Wcc::Before::of(*change.after);
}

void Copy::forget_closed() {
  closed_.clear();
  has_unstable_writes_ = false;
}

}  // namespace tailorfs
