#include "proxy-client/front/fuse/fuse_front.h"

#include <fcntl.h>
#include <poll.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>

#include "common/base/log.h"
#include "proxy-client/front/fuse/descriptors.h"
#include "proxy-client/front/fuse/fuse_dispatcher.h"

namespace tailorfs {
namespace {

// After so many requests in a row, the rest of the loop gets its turn.
constexpr int kBatch = 16;
// A program that reads cached files, or locks them, spends much of its time waking us. One that makes changes does not,
// and the flush needs the processor.
constexpr Duration kTimeToNextRequest = 50us;
constexpr Duration kPauseAfterChange = 5ms;

// libfuse explains its failures only to its log.
std::string& last_complaint() {
  thread_local std::string text;
  return text;
}

void on_libfuse_log(fuse_log_level /*level*/, const char* format, va_list args) {
  std::array<char, 512> line{};
  if (std::vsnprintf(line.data(), line.size(), format, args) < 0) return;
  const std::string_view text(line.data());
  last_complaint() = text.substr(0, text.find('\n'));
  log::debug("{}", last_complaint());
}

std::string mount_options(const FuseOptions& options, bool shared) {
  std::string text = shared ? "allow_other,subtype=tailorfs,fsname=" : "subtype=tailorfs,fsname=";
  for (const char letter : options.source) {
    if (letter == ',' || letter == '\\') text += '\\';
    text += letter;
  }
  return options.read_only ? text + ",ro" : text;
}

// It makes no request of the file system.
std::optional<dev_t> device_at(const std::string& path) {
  struct statx found{};
  if (statx(AT_FDCWD, path.c_str(), AT_STATX_DONT_SYNC | AT_NO_AUTOMOUNT, 0, &found) != 0) return std::nullopt;
  return makedev(found.stx_dev_major, found.stx_dev_minor);
}

struct EndSession {
  std::string mount_point;
  std::optional<dev_t> device;

  void operator()(fuse_session* session) const {
    // libfuse unmounts by path. If our mount was detached, another may be there now. If it has ended, an automounter
    // may be waiting for our exit, and would hold back a look at that path until then.
    pollfd connection{.fd = fuse_session_fd(session)};
    const bool has_ended = poll(&connection, 1, 0) == 1 && (connection.revents & POLLERR) != 0;
    if (!has_ended && device_at(mount_point) == device) fuse_session_unmount(session);
    fuse_session_destroy(session);
  }
};

// libfuse allocates the memory on first use.
struct RequestBuffer : fuse_buf {
  RequestBuffer() : fuse_buf() {}
  RequestBuffer(const RequestBuffer&) = delete;
  ~RequestBuffer() { std::free(mem); }
};

class Mount final : public FuseFront {
 public:
  Mount(EventLoop& loop, ClientFileSystem& files, bool shared)
      : loop_(loop), files_(files), view_(loop, files, shared), dispatcher_(loop, view_) {}
  Mount(const Mount&) = delete;

  ~Mount() override {
    files_.attach(nullptr);
    dispatcher_.refuse();
    // A notification may be waiting for a lock whose holder is waiting for an answer.
    while (view_.invalidator().notifying()) {
      dispatch_batch();
      poll(nullptr, 0, 1);
    }
  }

  Result<void> start(const std::string& mount_point, std::string options) {
    fuse_set_log_func(&on_libfuse_log);
    last_complaint() = "fusermount3 failed";
    std::string program = "tailorfs";
    options.insert(0, "-o");
    std::array<char*, 2> words{program.data(), options.data()};
    fuse_args args = FUSE_ARGS_INIT(words.size(), words.data());
    session_.reset(fuse_session_new(&args, &FuseDispatcher::callbacks(), sizeof(fuse_lowlevel_ops), &dispatcher_));
    fuse_opt_free_args(&args);
    if (!session_ || fuse_session_mount(session_.get(), mount_point.c_str()) != 0) {
      return Error{EIO, fmt::format("cannot mount {} ({}); FUSE needs a folder that you may write to, access to "
                                    "/dev/fuse, and root or the fuse3 package",
                                    mount_point, last_complaint())};
    }
    session_.get_deleter() = {mount_point, device_at(mount_point)};
    view_.invalidator().attach(session_.get());
    dispatcher_.opens().set_mount_id(mount_id_at(mount_point));
    const int device = fuse_session_fd(session_.get());
    if (fcntl(device, F_SETFL, fcntl(device, F_GETFL) | O_NONBLOCK) != 0) return system_error("setting up /dev/fuse");
    return {};
  }

  Task<Result<void>> serve() override {
    view_.inodes().set_root(co_await files_.root());
    files_.attach(&view_.invalidator());
    const Result<void> received = co_await receive();
    files_.attach(nullptr);
    co_await dispatcher_.stop();
    const Result<void> closed = co_await view_.open_files().close_all();
    co_return closed ? received : closed;
  }

  uint64_t uncommitted_bytes() const override { return view_.uncommitted_bytes(); }
  Task<void> committed() override {
    // The kernel writes back what was stored in a mapping before it drops those pages.
    for (const NodeId node : view_.inodes().all()) {
      const Inode* inode = view_.inodes().find(node);
      if (inode != nullptr && view_.open_files().is_writing(inode->file)) co_await view_.invalidator().drop_pages(node);
    }
    co_await view_.open_files().all_committed();
  }

 private:
  // Until the file system is unmounted.
  Task<Result<void>> receive() {
    FdWatch device(loop_, fuse_session_fd(session_.get()));
    while (true) {
      if (const std::optional<Errno> end = dispatch_batch()) {
        if (*end != 0) co_return system_error("reading /dev/fuse", *end);
        co_return {};
      }
      if (loop_.now() > dispatcher_.last_change() + kPauseAfterChange) loop_.stay_awake_for(kTimeToNextRequest);
      co_await device.readable();
    }
  }

  // Says why, if no more requests will come: zero for an unmount.
  std::optional<Errno> dispatch_batch() {
    for (int i = 0; i < kBatch; ++i) {
      const int size = fuse_session_receive_buf(session_.get(), &buffer_);
      if (size == -EAGAIN || size == -EINTR) break;
      if (size <= 0) return -size;
      fuse_session_process_buf(session_.get(), &buffer_);
    }
    return std::nullopt;
  }

  EventLoop& loop_;
  ClientFileSystem& files_;
  std::unique_ptr<fuse_session, EndSession> session_;  // Outlives the requests, which answer through it.
  RequestBuffer buffer_;
  KernelView view_;
  FuseDispatcher dispatcher_;
};

}  // namespace

Result<std::unique_ptr<FuseFront>> FuseFront::mount(EventLoop& loop, ClientFileSystem& files, FuseOptions options) {
  const bool shared = geteuid() == 0;
  auto front = std::make_unique<Mount>(loop, files, shared);
  const Result<void> started = front->start(options.mount_point, mount_options(options, shared));
  if (!started) return started.error();
  return std::unique_ptr<FuseFront>(std::move(front));
}

}  // namespace tailorfs
