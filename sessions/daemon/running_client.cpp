#include "sessions/daemon/running_client.h"

#include <fmt/format.h>

#include "common/base/log.h"
#include "proxy-client/front/nfs/nfs_front.h"
#include "rpc/transport/tls.h"
#include "sessions/cache/conflict_folder.h"
#include "sessions/cache/idle_cache.h"
#include "sessions/control/cache_jobs.h"
#include "sessions/control/client_finder.h"
#include "sessions/daemon/startup.h"
#include "sessions/mount/admission.h"
#include "sessions/mount/mount_users.h"
#include "sessions/mount/mounting.h"
#include "sessions/os/deadline.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"
#include "sessions/os/units.h"
#include "sessions/report/report_json.h"

namespace tailorfs {
namespace {

constexpr Duration kStopPatience = 5s;
constexpr Duration kOfflinePatience = 3s;
// A FUSE mount ends at once when it is unmounted, unless another mount namespace holds a copy of it.
constexpr Duration kUnmountPatience = 1s;

std::string port_note(const std::string& cache_dir) { return cache_dir + "/nfs-port"; }

}  // namespace

std::optional<uint16_t> last_nfs_port(const std::string& cache_dir) {
  const Result<std::string> noted = read_file(port_note(cache_dir), KiB);
  return noted ? parse_number<uint16_t>(trim(*noted)) : std::nullopt;
}

Task<Result<std::unique_ptr<RunningClient>>> RunningClient::start(EventLoop& loop, Settings settings,
                                                                  bool notes_lost_writes) {
  std::unique_ptr<RunningClient> client(new RunningClient(loop, std::move(settings), notes_lost_writes));
  const Result<void> opened = co_await client->open();
  if (!opened) co_return opened.error();
  co_return std::move(client);
}

Error lost_write_error(const std::string& news) {
  return {EIO, news + ", and later ones may have; write that data again"};
}

RunningClient::RunningClient(EventLoop& loop, Settings settings, bool notes_lost_writes)
    : loop_(loop),
      settings_(std::move(settings)),
      notes_lost_writes_(notes_lost_writes),
      tcp_(loop),
      tls_(make_tls_network(tcp_, loop, settings_.session, settings_.key)) {}

RunningClient::~RunningClient() {
  if (proxy_ && proxy_->status().dirty_bytes == 0 && !errors().unreported()) note_all_sent(*disk_);
}

Task<Result<void>> RunningClient::open() {
  auto disk = open_folder(settings_.client.cache_dir, "client.cache_dir");
  if (!disk) co_return disk.error();
  disk_ = std::move(*disk);
  const Result<void> claimed = co_await claim_cache(loop_, *disk_, settings_);
  if (!claimed) co_return claimed;

  ClientOptions options{.server = settings_.client.server,
                        .cache_size = settings_.client.cache_size,
                        .write_back = settings_.client.write_back,
                        .flush_after = settings_.client.flush_after,
                        .prefetch = settings_.client.prefetch,
                        .peers = settings_.peers,
                        .offline = settings_.client.offline,
                        .locks = settings_.client.locks,
                        .read_only = settings_.client.read_only,
                        .retry_gap = settings_.client.retry_gap,
                        .retry_limit = settings_.client.retry_limit,
                        .notes_lost_writes = notes_lost_writes_};
  if (!settings_.client.access_log.empty()) {
    auto opened = AccessLog::open(loop_, settings_.client.access_log);
    if (!opened) co_return opened.error();
    access_log_ = std::move(*opened);
    options.on_access = [this](const AccessRecord& record) { access_log_->add(record); };
  }
  auto proxy = co_await ProxyClient::start(loop_, *disk_, *tls_, options);
  if (!proxy) co_return proxy.error();
  proxy_ = std::move(*proxy);

  auto control = ControlServer::open(loop_, settings_.client.cache_dir);
  if (!control) co_return control.error();
  control_ = std::move(*control);
  control_->add_query(kStatusRequest, [this] { return status_json(report()); });
  if (settings_.metrics)
    metrics_ = std::make_unique<MetricsEndpoint>(loop_, *settings_.metrics, [this] { return report(); });
  control_->add(kFlushRequest, [this] { return answer_flush(); });
  control_->add_query(kLostWriteRequest, [this] { return errors().take_unreported().value_or(""); });
  add_cache_jobs(*control_, loop_, *proxy_);
  public_.emplace(loop_, settings_.client.cache_dir, std::bind_front(&RunningClient::offer_to, this));
  if (settings_.client.write_back != WriteBack::none) serving_.spawn(warn_of_write_through());
  co_return {};
}

Presence RunningClient::presence() const {
  Presence presence{.pid = getpid()};
  if (nfs_listener_) presence.listen = nfs_listener_->address();
  if (settings_.peers) presence.peers = proxy_->status().peers.value().listen;
  if (metrics_) metrics_->add_to(presence);
  return presence;
}

StatusReport RunningClient::report() const {
  ClientStatus status = proxy_->status();
  status.dirty_bytes = dirty_bytes();
  if (nfs_listener_ && !fuse_) status.local_locks = LocalLocks::nfs_mount;
  StatusReport report = client_report(settings_, presence(), loop_.now() - started_, std::move(status));
  report.read_only = report.read_only || settings_.client.read_only;
  return report;
}

StatusReport RunningClient::report_for(const Credential& user) const {
  StatusReport shown = report();
  hide_paths_of_others(shown, user.uid);
  return shown;
}

Task<bool> RunningClient::is_user_of_mount(Credential caller) {
  if (geteuid() != 0) co_return false;  // Only root's mounts are open to others.
  const auto port = nfs_listener_ ? std::optional(reachable(nfs_listener_->address())) : std::nullopt;
  const std::function<bool()> look = [caller, port, device = fuse_device_] {
    return can_reach_mount(caller, [&](const Mount& mount) {
      return mount.is_our_fuse() ? mount.device == device : port && mount.nfs_address() == port;
    });
  };
  co_return co_await loop_.offload(look);
}

Task<bool> RunningClient::offer_to(Credential caller, ControlRequests* requests) {
  requests->add_query(kStatusRequest, [this, caller] { return status_json(report_for(caller)); });
  if (PublicSocket::is_owner_or_root(caller)) co_return true;  // For all else they have the control socket.

  if (!fuse_device_.empty()) requests->add_query(kDeviceRequest, [this] { return fuse_device_; });
  requests->add(kFlushRequest, [this] { return answer_users_flush(); });
  requests->add_query(kLostWriteRequest,
                      [this, caller] { return errors().take_unreported_for(caller.uid).value_or(""); });
  add_warm_job(*requests, loop_, *proxy_, caller);
  co_return co_await is_user_of_mount(caller);
}

// The server may come back with another model at any time.
Task<void> RunningClient::warn_of_write_through() {
  for (bool warned = false;;) {
    const Result<SessionTerms> terms = co_await proxy_->connected();
    if (terms) {
      const bool writes_through = checks_each_open(terms->model);
      if (!std::exchange(warned, writes_through) && writes_through)
        log::warning("the server's consistency is {}, so this client writes through, despite client.write_back",
                     model_name(terms->model));
    }
    co_await proxy_->disconnected();
  }
}

Task<Result<SessionTerms>> RunningClient::starting_terms() {
  const std::optional<SessionTerms> last =
      settings_.client.offline == Offline::read ? proxy_->status().last_terms : std::nullopt;
  const std::string server = "the server at " + settings_.client.server.to_string();
  const Duration patience = last ? kOfflinePatience : kCommandPatience;
  const Result<SessionTerms> terms = co_await with_deadline(loop_, proxy_->connected(), server, patience);
  if (terms) co_return own_terms(*terms);
  if (!last || is_lasting(terms.error())) co_return advise_on_link(terms.error());
  co_return own_terms(*last);
}

SessionTerms RunningClient::own_terms(SessionTerms servers) const {
  servers.read_only = servers.read_only || settings_.client.read_only;
  return servers;
}

Result<std::unique_ptr<Listener>> RunningClient::listen_for_nfs() {
  const Address& wanted = settings_.client.listen;
  const std::string note = port_note(settings_.client.cache_dir);
  const std::optional<uint16_t> last_port = last_nfs_port(settings_.client.cache_dir);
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
  const bool read_only = own_terms(proxy_->status().last_terms.value_or(SessionTerms())).read_only;
  auto fuse = FuseFront::mount(loop_, proxy_->files(),
                               {.mount_point = resolved, .source = settings_.client.cache_dir, .read_only = read_only});
  if (!fuse) return fuse.error();
  fuse_ = std::move(*fuse);
  count_uncommitted([this] { return fuse_->uncommitted_bytes(); });
  if (const auto mount = MountTable::read().find(resolved)) {
    fuse_device_ = mount->device;
    control_->add_query(kDeviceRequest, [this] { return fuse_device_; });
  }
  serving_.spawn(serve_fuse(std::move(on_unmounted)));
  return {};
}

Task<void> RunningClient::serve_fuse(std::function<void()> on_unmounted) {
  fuse_outcome_ = co_await fuse_->serve();
  fuse_ended_.notify_all();
  on_unmounted();
}

uint64_t RunningClient::dirty_bytes() const { return proxy_->status().dirty_bytes + front_bytes_(); }

Error RunningClient::with_whereabouts(Error why) const {
  const ClientStatus status = proxy_->status();
  if (status.conflicts > 0) why.message += "; " + way_to_conflicts(settings_.client.cache_dir, settings_.arguments);
  if (status.dirty_files == 0) return why;
  why.message += fmt::format(
      "; the journal in {} keeps {} of changes to {}, so do not remove that folder; `tailorfs flush {}` sends them, or "
      "keeps them as conflicts",
      settings_.client.cache_dir, format_size(status.dirty_bytes), counted(status.dirty_files, "file"),
      settings_.arguments);
  return why;
}

Task<void> RunningClient::wait_for_front_writes() {
  while (front_bytes_() > 0) co_await loop_.sleep(10ms);
}

Task<Result<void>> RunningClient::flush_all_layers() {
  Task<void> front = fuse_ && !fuse_outcome_ ? fuse_->committed() : wait_for_front_writes();
  co_await front;
  const Result<void> flushed = co_await proxy_->flush();
  co_return fuse_outcome_ && !*fuse_outcome_ ? *fuse_outcome_ : flushed;
}

Task<Result<void>> RunningClient::flush_until(Instant deadline) {
  std::optional<Result<void>> outcome;
  Condition finished;
  Scope scope;
  scope.spawn(announce_result(flush_all_layers(), &outcome, &finished));
  for (Instant last_connected = loop_.now(); !outcome;) {
    const LinkStatus link = proxy_->status().link;
    if (link.connected) last_connected = loop_.now();
    if (loop_.now() >= std::min(deadline, last_connected + kOutagePatience)) {
      if (link.connected) co_return Error{ETIMEDOUT, "there was no time to send everything"};
      co_return Error{EHOSTUNREACH,
                      fmt::format("the server at {} is out of reach", settings_.client.server.to_string())};
    }
    co_await loop_.wait_for(finished, 200ms);
  }
  co_return *outcome;
}

Task<Result<void>> RunningClient::flush() {
  const Result<void> flushed = co_await flush_until(Instant::max());
  if (!flushed) co_return with_whereabouts(flushed.error());
  co_return {};
}

Task<Result<std::string>> RunningClient::answer_flush() {
  const Result<void> flushed = co_await flush();
  if (!flushed) co_return flushed.error();
  co_return std::string();
}

// The failure's own message may name anybody's file.
Task<Result<std::string>> RunningClient::answer_users_flush() {
  const Result<void> flushed = co_await flush_until(Instant::max());
  if (flushed) co_return std::string();
  const int code = flushed.error().code;
  const ClientStatus status = proxy_->status();
  if (code == EHOSTUNREACH && !status.link.connected) {
    co_return Error{code, fmt::format("the server at {} is out of reach; flush again when it is back",
                                      settings_.client.server.to_string())};
  }
  if (status.conflicts > 0) {
    co_return Error{code, fmt::format("changes to {} did not reach the origin; root's `tailorfs conflicts` lists them",
                                      counted(status.conflicts, "file"))};
  }
  co_return Error{
      code, system_error("not everything is at the origin", code).message + "; root's `tailorfs flush` says more"};
}

Task<Result<void>> RunningClient::drain() {
  if (fuse_ && !fuse_outcome_) co_await loop_.wait_for(fuse_ended_, kUnmountPatience);
  while (true) {
    co_await wait_for_front_writes();
    const Result<void> flushed = co_await flush();
    if (!flushed || dirty_bytes() == 0) co_return flushed;
  }
}

Task<Result<void>> RunningClient::stop() {
  const Instant deadline = loop_.now() + kStopPatience;
  Result<void> flushed = co_await flush_until(deadline);
  while (flushed && dirty_bytes() > 0 && loop_.now() < deadline) flushed = co_await flush_until(deadline);
  co_await control_->finish();
  co_await proxy_->save();

  // Nothing waits from here on, so no write is taken after the verdict.
  if (fuse_outcome_ && !*fuse_outcome_) co_return with_whereabouts(fuse_outcome_->error());
  if (dirty_bytes() == 0) {
    if (!flushed) log::warning("{}", with_whereabouts(flushed.error()).message);
    co_return {};
  }
  std::string message = fmt::format("stopped with {} not committed at the origin", format_size(dirty_bytes()));
  if (!flushed) message += ": " + flushed.error().message;
  if (const uint64_t lost = front_bytes_(); lost > 0) {
    message += fmt::format("; {} that programs had neither synced nor closed may be lost", format_size(lost));
    if (notes_lost_writes_)
      errors().note_unreported("a write to the mount failed (" + describe(Status::timed_out) + ")");
  }
  co_return with_whereabouts({EIO, message});
}

}  // namespace tailorfs
