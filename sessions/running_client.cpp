#include "sessions/running_client.h"

#include <fmt/core.h>

#include "common/log.h"
#include "proxy-client/front/nfs_front.h"
#include "rpc/tls.h"
#include "sessions/admission.h"
#include "sessions/client_finder.h"
#include "sessions/mounting.h"
#include "sessions/reports.h"
#include "sessions/small_file.h"
#include "sessions/startup.h"
#include "sessions/text.h"
#include "sessions/units.h"

namespace tailorfs {
namespace {

constexpr Duration kStopPatience = 5s;
// A FUSE mount ends at once when it is unmounted, unless another mount namespace holds a copy of it.
constexpr Duration kUnmountPatience = 1s;

}  // namespace

Task<Result<std::unique_ptr<RunningClient>>> RunningClient::start(EventLoop& loop, Settings settings) {
  std::unique_ptr<RunningClient> client(new RunningClient(loop, std::move(settings)));
  const Result<void> opened = co_await client->open();
  if (!opened) co_return opened.error();
  co_return std::move(client);
}

RunningClient::RunningClient(EventLoop& loop, Settings settings)
    : loop_(loop),
      settings_(std::move(settings)),
      tcp_(loop),
      tls_(make_tls_network(tcp_, loop, settings_.session, settings_.key)) {}

Task<Result<void>> RunningClient::open() {
  auto disk = open_folder(settings_.client.cache_dir, "client.cache_dir");
  if (!disk) co_return disk.error();
  disk_ = std::move(*disk);

  const ClientOptions options{
      .session = settings_.session, .server = settings_.client.server, .cache_size = settings_.client.cache_size};
  auto proxy = co_await ProxyClient::start(loop_, *disk_, *tls_, options);
  if (!proxy) co_return proxy.error();
  proxy_ = std::move(*proxy);

  auto control = ControlServer::open(loop_, settings_.client.cache_dir);
  if (!control) co_return control.error();
  control_ = std::move(*control);
  control_->add_query(kStatusRequest, [this] {
    ClientStatus status = proxy_->status();
    status.dirty_bytes = dirty_bytes();
    return client_report(settings_, nfs_listener_ ? std::optional(nfs_listener_->address()) : std::nullopt, status);
  });
  co_return {};
}

Result<std::unique_ptr<Listener>> RunningClient::listen_for_nfs() {
  const Address& wanted = settings_.client.listen;
  const std::string note = disk_->path_of("nfs-port");
  const Result<std::string> noted = read_file(note, KiB);
  const auto last_port = noted ? parse_number<uint16_t>(trim(*noted)) : std::nullopt;
  if (wanted.port == 0 && last_port) {
    auto listener = tcp_.listen({wanted.host, *last_port});
    if (listener) return listener;
    log::warning("{}; taking another port, so a mount of the old one must be made again", listener.error().message);
  }
  auto listener = listen_on(tcp_, wanted, "client.listen");
  if (!listener) return listener;
  if (auto saved = replace_file(note, fmt::format("{}\n", (*listener)->address().port)); !saved) {
    log::warning("{}; the next start may take another port", saved.error().message);
  }
  return listener;
}

Result<Address> RunningClient::serve_nfs() {
  auto listener = listen_for_nfs();
  if (!listener) return listener.error();
  nfs_listener_ = std::move(*listener);

  const auto admit_stream = [this](const Stream& stream) {
    return admit(stream.local_address(), stream.remote_address(), settings_.client.allow, geteuid());
  };
  const NfsFrontOptions options{.export_path = "/" + settings_.session, .client = proxy_->id(), .admit = admit_stream};
  serving_.spawn(announce_client(loop_, reachable(nfs_listener_->address()), settings_.client.cache_dir));
  serving_.spawn(tailorfs::serve_nfs(loop_, *nfs_listener_, proxy_->files(), options));
  return nfs_listener_->address();
}

Result<void> RunningClient::mount_fuse(const std::string& mount_point, std::function<void()> on_unmounted) {
  const std::string resolved = MountTable::read().resolve(mount_point);
  auto fuse = FuseFront::mount(loop_, proxy_->files(), {.mount_point = resolved, .source = settings_.client.cache_dir});
  if (!fuse) return fuse.error();
  fuse_ = std::move(*fuse);
  if (const auto mount = MountTable::read().find(resolved)) {
    control_->add_query(kDeviceRequest, [device = mount->device] { return device; });
  }
  serving_.spawn(serve_fuse(std::move(on_unmounted)));
  return {};
}

Task<void> RunningClient::serve_fuse(std::function<void()> on_unmounted) {
  fuse_outcome_ = co_await fuse_->serve();
  fuse_ended_.notify_all();
  on_unmounted();
}

uint64_t RunningClient::dirty_bytes() const {
  return proxy_->status().dirty_bytes + (fuse_ ? fuse_->uncommitted_bytes() : 0);
}

Task<Result<void>> RunningClient::wait_for_writes(Instant deadline) {
  while (true) {
    if (fuse_outcome_ && !*fuse_outcome_) co_return *fuse_outcome_;
    if (dirty_bytes() == 0) co_return {};
    if (loop_.now() >= deadline) break;
    co_await loop_.wait_for(fuse_ended_, 20ms);
  }
  co_return Error{EIO, fmt::format("stopped with {} not committed at the origin", format_size(dirty_bytes()))};
}

Task<Result<void>> RunningClient::drain() {
  if (fuse_ && !fuse_outcome_) co_await loop_.wait_for(fuse_ended_, kUnmountPatience);
  co_return co_await wait_for_writes(Instant::max());
}

Task<Result<void>> RunningClient::stop() {
  co_await proxy_->save();
  co_await control_->finish();
  // Last, so that no write is taken after the verdict.
  co_return co_await wait_for_writes(loop_.now() + kStopPatience);
}

}  // namespace tailorfs
