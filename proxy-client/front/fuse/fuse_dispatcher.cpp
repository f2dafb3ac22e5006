#include "proxy-client/front/fuse/fuse_dispatcher.h"

#include <fcntl.h>

#include "common/async/contained.h"
#include "proxy-client/front/posix/kernel_types.h"

namespace tailorfs {
namespace {

// Polled, because the kernel reports only a thread's first signal, and none for the closes of one that is exiting.
constexpr Duration kKillCheck = 250ms;

OpenFile* open_of(const fuse_file_info* info) {
  return info == nullptr ? nullptr : reinterpret_cast<OpenFile*>(info->fh);  // NOLINT(performance-no-int-to-ptr)
}

NewTime to_new_time(const timespec& time, bool given, bool now) {
  if (now) return {.how = NewTime::How::server_time};
  if (!given) return {};
  // The range of NFSv3's times.
  const std::chrono::seconds seconds(std::clamp<int64_t>(time.tv_sec, 0, UINT32_MAX));
  return {NewTime::How::given, WallTime(seconds + Duration(time.tv_nsec))};
}

// `fields` is a set of FUSE_SET_ATTR bits.
NewAttributes to_changes(const struct stat& values, int fields) {
  const auto has = [fields](int field) { return (fields & field) != 0; };
  NewAttributes changes;
  if (has(FUSE_SET_ATTR_MODE)) changes.mode = values.st_mode & ALLPERMS;
  if (has(FUSE_SET_ATTR_UID)) changes.uid = values.st_uid;
  if (has(FUSE_SET_ATTR_GID)) changes.gid = values.st_gid;
  if (has(FUSE_SET_ATTR_SIZE)) changes.size = values.st_size;
  changes.atime = to_new_time(values.st_atim, has(FUSE_SET_ATTR_ATIME), has(FUSE_SET_ATTR_ATIME_NOW));
  changes.mtime = to_new_time(values.st_mtim, has(FUSE_SET_ATTR_MTIME), has(FUSE_SET_ATTR_MTIME_NOW));
  return changes;
}

}  // namespace

// Registers a request with the dispatcher and with its inode, for as long as it runs.
class FuseDispatcher::Running {
 public:
  Running(FuseDispatcher& owner, FuseRequest& request, Kind kind, NodeId node)
      : owner_(owner),
        request_(request),
        kind_(kind),
        node_(node),
        place_(owner.running_.insert(owner.running_.end(), this)) {
    Inode& inode = *owner_.view_.inodes().find(node);
    ++inode.requests;
    if (kind == Kind::change) owner_.view_.invalidator().note_change(inode);
  }
  Running(const Running&) = delete;
  ~Running() {
    owner_.running_.erase(place_);
    if (Inode* inode = owner_.view_.inodes().find(node_)) --inode->requests;
    end_change();
  }

  void begin_change() {
    changing_ = true;
    ++owner_.changes_;
    request_.on_change_made = [this] { end_change(); };
  }

  // Called periodically. The first call does nothing, so that only slow requests cost a look into /proc.
  void abandon_if_killed() {
    if (!std::exchange(slow_, true) || (kind_ == Kind::page_out && !is_made_) || request_.answered()) return;
    if (!request_.has_dying_waiter()) return;
    request_.abandon();
    abandoned_ = true;
    if (changing_) ++owner_.abandoned_changes_;
  }

 private:
  void end_change() {
    if (!std::exchange(changing_, false)) return;
    is_made_ = true;
    --owner_.changes_;
    if (abandoned_) --owner_.abandoned_changes_;
    owner_.change_ended_.notify_all();
  }

  FuseDispatcher& owner_;
  FuseRequest& request_;
  const Kind kind_;
  const NodeId node_;
  const std::list<Running*>::iterator place_;
  bool slow_ = false;
  bool changing_ = false;
  bool is_made_ = false;
  bool abandoned_ = false;
};

FuseNode FuseDispatcher::node(NodeId id) const {
  const Inode* inode = view_.inodes().find(id);
  check(inode != nullptr, "the kernel names only inodes that it has not forgotten");
  return {id, inode->file};
}

template <class Handlers, class... Args>
Task<void> FuseDispatcher::run(fuse_req_t raw, Kind kind, NodeId id,
                               Task<Errno> (Handlers::*operation)(FuseRequest&, FuseNode, Args...),
                               std::type_identity_t<Args>... args) {
  const Instant now = runtime_.now();
  FuseRequest request(raw, credentials_.of(raw), now, kind == Kind::change || kind == Kind::page_out);
  if (refusing_) co_return;
  const FuseNode subject = node(id);
  std::optional<Running> running;
  if (kind != Kind::lock) running.emplace(*this, request, kind, id);
  if (running && !kill_timer_) watch_for_kills();
  if (running && request.changes()) {
    last_change_ = now;
    while (abandoned_changes_ > 0) co_await change_ended_.wait();
    if (request.answered()) co_return;
    running->begin_change();
  }
  const Errno error =
      co_await contained((std::get<Handlers>(handlers_).*operation)(request, subject, std::move(args)...), EIO);
  if (error == ESTALE && !request.answered()) view_.expect_second_walk(request.thread());
  request.finish(error);
}

void FuseDispatcher::watch_for_kills() {
  kill_timer_ = runtime_.after(kKillCheck, [this] {
    kill_timer_.reset();
    for (Running* running : running_) running->abandon_if_killed();
    if (!running_.empty()) watch_for_kills();
  });
}

Task<void> FuseDispatcher::stop() {
  while (changes_ > 0) co_await change_ended_.wait();
  refuse();
}

void FuseDispatcher::refuse() {
  refusing_ = true;
  requests_.cancel();
}

// libfuse reuses its buffer, so everything that an argument points to is copied here. What is missing, libfuse answers
// with ENOSYS: the kernel then stops asking for extended attributes.
struct FuseDispatcher::Callbacks {
  using Info = fuse_file_info;

  static FuseDispatcher& self(fuse_req_t raw) { return *static_cast<FuseDispatcher*>(fuse_req_userdata(raw)); }

  template <class... Args>
  static void start(fuse_req_t raw, Args&&... args) {
    self(raw).requests_.spawn(self(raw).run(raw, std::forward<Args>(args)...));
  }

  static void init(void* dispatcher, fuse_conn_info* connection) {
    KernelView& view = static_cast<FuseDispatcher*>(dispatcher)->view_;
    view.invalidator().learn_kernel(*connection);
    // A symlink's target never changes. A new mtime or size drops the pages of a file that is held open.
    constexpr unsigned kWanted = FUSE_CAP_ASYNC_READ | FUSE_CAP_ASYNC_DIO | FUSE_CAP_ATOMIC_O_TRUNC |
                                 FUSE_CAP_AUTO_INVAL_DATA | FUSE_CAP_READDIRPLUS | FUSE_CAP_PARALLEL_DIROPS |
                                 FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_DONT_MASK;
    const unsigned locks = view.locks().are_shared() ? FUSE_CAP_POSIX_LOCKS | FUSE_CAP_FLOCK_LOCKS : 0;
    connection->want = connection->capable & (kWanted | locks);
    connection->max_write = kMaxTransfer;
    // Releases share this queue with read-ahead, and should not lag behind it.
    connection->max_background = 256;
    connection->congestion_threshold = 192;
  }

  static void add_names(fuse_lowlevel_ops& ops) {
    ops.lookup = [](fuse_req_t raw, NodeId id, const char* name) {
      start(raw, Kind::query, id, &FuseNames::lookup, name);
    };
    ops.forget = [](fuse_req_t raw, NodeId id, uint64_t lookups) {
      self(raw).view_.inodes().forget(id, lookups);
      fuse_reply_none(raw);
    };
    ops.mknod = [](fuse_req_t raw, NodeId id, const char* name, mode_t mode, dev_t device) {
      start(raw, Kind::change, id, &FuseNames::make, to_create_args(name, mode, fuse_req_ctx(raw)->umask, device));
    };
    ops.mkdir = [](fuse_req_t raw, NodeId id, const char* name, mode_t mode) {
      start(raw, Kind::change, id, &FuseNames::make,
            to_create_args(name, S_IFDIR | (mode & ALLPERMS), fuse_req_ctx(raw)->umask));
    };
    ops.symlink = [](fuse_req_t raw, const char* target, NodeId id, const char* name) {
      start(raw, Kind::change, id, &FuseNames::make, to_create_args(name, S_IFLNK | ACCESSPERMS, 0, 0, target));
    };
    ops.link = [](fuse_req_t raw, NodeId file, NodeId id, const char* name) {
      start(raw, Kind::change, id, &FuseNames::link, name, self(raw).node(file));
    };
    ops.unlink = [](fuse_req_t raw, NodeId id, const char* name) {
      start(raw, Kind::change, id, &FuseNames::remove, name, false);
    };
    ops.rmdir = [](fuse_req_t raw, NodeId id, const char* name) {
      start(raw, Kind::change, id, &FuseNames::remove, name, true);
    };
    ops.rename = [](fuse_req_t raw, NodeId id, const char* name, NodeId to, const char* to_name, unsigned flags) {
      if (flags != 0) {
        fuse_reply_err(raw, EINVAL);
      } else {
        start(raw, Kind::change, id, &FuseNames::rename, name, self(raw).node(to), to_name);
      }
    };
    ops.opendir = [](fuse_req_t raw, NodeId id, Info* /*info*/) { start(raw, Kind::query, id, &FuseOpens::opendir); };
    ops.readdirplus = [](fuse_req_t raw, NodeId id, size_t size, off_t cookie, Info* /*info*/) {
      start(raw, Kind::query, id, &FuseNames::readdir, size, cookie);
    };
  }

  static void add_attributes(fuse_lowlevel_ops& ops) {
    ops.getattr = [](fuse_req_t raw, NodeId id, Info* info) {
      start(raw, Kind::query, id, &FuseContent::getattr, info != nullptr);
    };
    ops.setattr = [](fuse_req_t raw, NodeId id, struct stat* values, int fields, Info* info) {
      start(raw, Kind::change, id, &FuseContent::setattr, to_changes(*values, fields), open_of(info));
    };
    ops.access = [](fuse_req_t raw, NodeId id, int mask) { start(raw, Kind::query, id, &FuseOpens::access, mask); };
    ops.readlink = [](fuse_req_t raw, NodeId id) { start(raw, Kind::query, id, &FuseContent::readlink); };
    ops.statfs = [](fuse_req_t raw, NodeId id) { start(raw, Kind::query, id, &FuseContent::statfs); };
  }

  static void add_content(fuse_lowlevel_ops& ops) {
    ops.open = [](fuse_req_t raw, NodeId id, Info* info) {
      start(raw, (info->flags & O_TRUNC) != 0 ? Kind::change : Kind::query, id, &FuseOpens::open, info->flags);
    };
    ops.create = [](fuse_req_t raw, NodeId id, const char* name, mode_t mode, Info* info) {
      start(raw, Kind::change, id, &FuseOpens::create, to_create_args(name, mode, fuse_req_ctx(raw)->umask),
            info->flags);
    };
    ops.read = [](fuse_req_t raw, NodeId id, size_t size, off_t offset, Info* info) {
      start(raw, Kind::query, id, &FuseContent::read, open_of(info), offset, size);
    };
    ops.write = [](fuse_req_t raw, NodeId id, const char* data, size_t size, off_t offset, Info* info) {
      const Bytes bytes = Bytes::copy_of({data, size});
      if (info->writepage != 0)
        return start(raw, Kind::page_out, id, &FuseContent::page_out, open_of(info), offset, bytes);
      start(raw, Kind::change, id, &FuseContent::write, open_of(info), offset, bytes, info->flags);
    };
    ops.flush = [](fuse_req_t raw, NodeId id, Info* info) {
      open_of(info)->was_closed = true;
      const bool has_unlocked = self(raw).view_.locks().drop_process(open_of(info)->file, info->lock_owner);
      if (open_of(info)->writable || has_unlocked) {
        start(raw, Kind::query, id, &FuseOpens::flush, open_of(info), has_unlocked);
      } else {
        fuse_reply_err(raw, 0);
      }
    };
    ops.fsync = [](fuse_req_t raw, NodeId id, int /*data_only*/, Info* info) {
      start(raw, Kind::query, id, &FuseContent::sync, open_of(info));
    };
    ops.fsyncdir = [](fuse_req_t raw, NodeId id, int /*data_only*/, Info* /*info*/) {
      start(raw, Kind::query, id, &FuseContent::sync_folder);
    };
    ops.release = [](fuse_req_t raw, NodeId id, Info* info) {
      self(raw).opens().release(id, *open_of(info));
      fuse_reply_err(raw, 0);
    };
  }

  static void add_locks(fuse_lowlevel_ops& ops) {
    ops.getlk = [](fuse_req_t raw, NodeId id, Info* info, struct flock* wanted) {
      start(raw, Kind::lock, id, &FuseLocks::test, open_of(info), info->lock_owner, *wanted);
    };
    ops.setlk = [](fuse_req_t raw, NodeId id, Info* info, struct flock* wanted, int waits) {
      start(raw, Kind::lock, id, &FuseLocks::set_range, open_of(info), info->lock_owner, *wanted, waits != 0);
    };
    ops.flock = [](fuse_req_t raw, NodeId id, Info* info, int operation) {
      start(raw, Kind::lock, id, &FuseLocks::set_file, open_of(info), operation);
    };
  }
};

const fuse_lowlevel_ops& FuseDispatcher::callbacks() {
  static const fuse_lowlevel_ops table = [] {
    fuse_lowlevel_ops ops{.init = &Callbacks::init};
    Callbacks::add_names(ops);
    Callbacks::add_attributes(ops);
    Callbacks::add_content(ops);
    Callbacks::add_locks(ops);
    return ops;
  }();
  return table;
}

}  // namespace tailorfs
