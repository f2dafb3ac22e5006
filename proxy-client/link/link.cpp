#include "proxy-client/link/link.h"

#include "proxy-client/link/probe.h"
#include "rpc/fs/random_request.h"
#include "rpc/fs/walk.h"
#include "rpc/link/shared_trees.h"
#include "rpc/link/whole_file.h"

namespace tailorfs {
namespace {

constexpr Duration kSilenceLimit = 16s;
constexpr Duration kFirstRetry = 20ms;
constexpr Duration kLeastSilenceLimit = 4s;
constexpr Duration kSteadyConnection = 1s;
constexpr Duration kLateReply = 1s;
constexpr size_t kSmallWrite = 32 * KiB;
constexpr size_t kHeaderRoom = 16 * KiB;
// To answer the server's FLUSH, the client needs replies that arrive after it on the same connection. So the client
// must never stop reading, however many of the server's calls it is serving.
constexpr ChannelLimits kNoLimits{SIZE_MAX, SIZE_MAX};

Task<void> run_channel(std::shared_ptr<Channel> channel, Service* service) { co_await channel->run(service); }

// The data that the server holds in memory for the call.
template <class Args>
size_t data_size(const Args& args) {
  size_t size = 0;
  if constexpr (OneOf<Args, ReadArgs>) size = std::min(args.count, kMaxTransfer);
  if constexpr (OneOf<Args, WriteArgs>) size = args.data.size();
  if constexpr (requires { args.bytes(); }) size = args.bytes();
  if constexpr (OneOf<Args, link::ReplayArgs>) {
    for (const auto& extent : args.extents) size += extent.data.size();
  }
  return size;
}

template <class Args>
bool changes_content(const Args& args) {
  if constexpr (OneOf<Args, SetattrArgs>) return args.changes.size.has_value();
  return OneOf<Args, WriteArgs, link::ReplayArgs, link::StoreArgs>;
}

template <class Args>
const Handle* first_handle(const Args& args) {
  const Handle* first = nullptr;
  for_each_handle(args, [&](const Handle& file) { first = first == nullptr ? &file : first; });
  return first;
}

}  // namespace

Link::Link(Runtime& runtime, Network& network, Address server, link::HelloArgs hello)
    : runtime_(runtime),
      network_(network),
      server_(std::move(server)),
      hello_(hello),
      silence_limit_(kSilenceLimit),
      downstream_(runtime),
      upstream_(runtime) {
  hello_.features = link::kOurFeatures;
  hello_.start = runtime.wall_time().time_since_epoch().count();
}

void Link::set_retries(Duration gap, Duration patience) {
  retry_gap_ = gap;
  silence_limit_ = std::clamp(patience, kLeastSilenceLimit, kSilenceLimit);
}

Task<void> Link::run(Member* member) {
  Scope running;  // An answer to the server may outlast its connection.
  for (Duration pause = kFirstRetry;; pause = std::min(2 * pause, retry_gap_)) {
    const Instant start = runtime_.now();
    failure_ = co_await use_connection(member, &running);
    const bool was_joined = std::exchange(joined_, false);
    if (was_joined && runtime_.now() - start > kSteadyConnection) pause = kFirstRetry;
    channel_.reset();
    if (welcome_ && failure_.code != ESHUTDOWN)
      trouble_.report(fmt::format("no link to {}: {}; calls wait", server_.to_string(), failure_.message));
    if (!was_joined) ++failures_;
    changed_.notify_all();
    co_await runtime_.sleep(pause);
    while (has_left_ && operations_.idle() && replays_.idle()) co_await wanted_.wait();
    has_left_ = false;
  }
}

void Link::leave() {
  joined_ = false;
  has_left_ = true;
}

Task<Error> Link::use_connection(Member* member, Scope* running) {
  Result<std::unique_ptr<Stream>> stream = co_await network_.connect(server_, SourcePort::any);
  if (!stream) co_return stream.error();
  const auto channel =
      std::make_shared<Channel>(runtime_, compress_stream(runtime_, std::move(*stream), wire_), kNoLimits);
  channel_ = channel;
  running->spawn(run_channel(channel, member));
  Scope beside;
  beside.spawn(channel->watch(link::kPing, silence_limit_));

  if (std::optional<Address> address = advertised_) {
    const std::string own = channel->stream().local_address().host;
    const bool is_deaf = address->host == "0.0.0.0" && own.find(':') != std::string::npos;
    if (is_deaf && connections_ == 0) {
      log::warning(
          "this client serves no peers, since it listens on IPv4 and reaches the server over IPv6; "
          "set peers.listen to \"[::]:0\", or set peers.advertise");
    }
    if (address->host == "0.0.0.0" || address->host == "::") address->host = own;
    hello_.peer_address = is_deaf ? "" : address->to_string();
  }
  const Instant start = runtime_.now();
  const Result<link::HelloReply> welcome = co_await call_once(channel, hello_);
  if (!welcome) co_return co_await channel->closed();
  round_trip_ = runtime_.now() - start;
  welcome_ = *welcome;
  changed_.notify_all();
  co_await member->join(channel, *welcome);
  if (channel->is_open()) {
    joined_ = true;
    ++connections_;
    trouble_.clear("the link is back");
    changed_.notify_all();
    beside.spawn(member->stay(channel));
  }
  co_return co_await channel->closed();
}

template <link::Operation Args>
Task<typename Args::Reply> Link::call(Caller caller, Args args, Sending* sending) {
  bool happens_once = NotIdempotent<Args>;
  if constexpr (OneOf<Args, WriteArgs>) happens_once = args.offset == link::kEndOfFile;
  if (happens_once && caller.request.empty()) caller.request = random_request(runtime_);
  const size_t size = data_size(args);
  std::optional<Window::Slot> slot;
  Semaphore::Permit writing;
  Scope beside;
  if (OneOf<Args, WriteArgs>) {
    caller.priority = size > kSmallWrite ? Priority::background : Priority::foreground;
    if (size > kSmallWrite) {
      writing = co_await writes_.acquire(std::max(size + kHeaderRoom, link::kLeastCallBytes));
      slot = co_await upstream_.acquire(size);
      beside.spawn(release_once_arrived(&*slot));
    }
  }
  Semaphore& room = OneOf<Args, link::ReplayArgs, link::NamesArgs> ? replays_ : operations_;
  const size_t header = OneOf<Args, link::TreeArgs, link::FetchArgs, link::SeekArgs> ? 8 * kHeaderRoom : kHeaderRoom;
  const Semaphore::Permit permit = co_await room.acquire(std::max(size + header, link::kLeastCallBytes));

  while (true) {
    if (has_left_) wanted_.notify_all();
    while (channel() == nullptr) co_await changed_.wait();
    if (changes_content(args) && refuses_ && refuses_(*first_handle(args), caller))
      co_return link::failed(args, Status::overtaken);
    *sending = {++sendings_, runtime_.now()};
    ++calls_[link::procedure_of(args)];
    // The size of a TREE is only a limit.
    SentCalls::Entry sent(sent_, channel_->next_xid(), first_handle(args), OneOf<Args, link::TreeArgs> ? 0 : size,
                          OneOf<Args, WriteArgs, link::ReplayArgs, link::StageArgs, link::StoreArgs>);
    Result<typename Args::Reply> reply = co_await link::call(channel_, args, caller);
    if (!reply && reply.error().code == ECONNRESET) continue;
    if (!reply) co_return link::failed(args, note_failure(link::procedure_of(args), reply.error()));
    if (slot) upstream_.complete(std::move(*slot), size);
    co_return std::move(*reply);
  }
}

Status Link::note_failure(uint32_t procedure, const Error& why) {
  if (why.code == ENOTSUP) return Status::not_supported;
  refusals_.report(
      fmt::format("{} to {} failed: {}", link::procedure_name(procedure), server_.to_string(), why.message));
  return Status::server_fault;
}

#define TAILORFS_INSTANTIATE(Args) template Task<Args::Reply> Link::call(Caller, Args, Sending*);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE)
TAILORFS_WHOLE_FILE_CALLS(TAILORFS_INSTANTIATE)
TAILORFS_INSTANTIATE(link::ReplayArgs)
TAILORFS_INSTANTIATE(link::TreeArgs)
TAILORFS_INSTANTIATE(link::FetchArgs)
TAILORFS_INSTANTIATE(link::SeekArgs)
TAILORFS_INSTANTIATE(link::NamesArgs)
TAILORFS_INSTANTIATE(link::DelegateArgs)
TAILORFS_INSTANTIATE(link::TakeArgs)
TAILORFS_INSTANTIATE(link::ReturnArgs)
TAILORFS_INSTANTIATE(link::ChangesArgs)

// Frees a slow WRITE's room in the window once its data has crossed the link. The reply cannot tell that, since the
// server may hold a WRITE for a whole lease. The answer to a ping that was queued behind the WRITE can.
Task<void> Link::release_once_arrived(Window::Slot* slot) {
  for (bool arrived = false; !arrived;) {
    co_await runtime_.sleep(kLateReply);
    const std::shared_ptr<Channel> current = channel();
    if (current == nullptr) continue;
    const Result<Bytes> answer = co_await current->call(link::kPing, Payload(), Priority::background);
    arrived = static_cast<bool>(answer);
  }
  slot->permit = {};
}

Task<void> Link::outage_of(Duration length) {
  while (true) {
    while (channel() != nullptr) co_await changed_.wait();
    const uint64_t connections = connections_;
    co_await runtime_.sleep(length);
    if (connections_ == connections) co_return;
  }
}

Task<Handle> Link::root() {
  while (!welcome_) co_await changed_.wait();
  co_return welcome_->root;
}

Task<Result<SessionTerms>> Link::connected() {
  for (const uint64_t failures = failures_; channel() == nullptr;) {
    if (failures_ != failures) co_return failure_;
    co_await changed_.wait();
  }
  co_return welcome_->terms;
}

LinkStatus Link::status() const {
  LinkStatus status{.round_trip = round_trip_,
                    .connections = connections_,
                    .bytes_sent = wire_->sent,
                    .bytes_received = wire_->received};
  status.connected = channel() != nullptr;
  if (!status.connected) status.trouble = failure_.message.empty() ? "connecting" : failure_.message;
  if (welcome_) status.terms = welcome_->terms;
  for (const auto& [procedure, count] : calls_) status.calls.emplace(link::procedure_name(procedure), count);
  return status;
}

std::optional<WaitReason> Link::reason_for(const Errand& call, const Handle& file, Instant now) {
  if (!joined_ || !channel_->is_open()) return WaitReason{WaitCause::no_link};
  const SentCalls::LinkState state{round_trip_.value_or(0s),      upstream_.capacity(), downstream_.capacity(),
                                   wire_->sent + wire_->received, wire_->received,      has(link::Feature::waits)};
  return sent_.reason_for(call, file, state, now);
}

Task<Result<Probe>> probe_server(Runtime& runtime, Network& network, Address server) {
  Result<std::unique_ptr<Stream>> stream = co_await network.connect(server, SourcePort::any);
  if (!stream) co_return stream.error();
  const auto channel =
      std::make_shared<Channel>(runtime, compress_stream(runtime, std::move(*stream), std::make_shared<WireCount>()));
  Scope beside;
  beside.spawn(run_channel(channel, nullptr));
  beside.spawn(channel->watch(link::kPing, kSilenceLimit));
  const Instant start = runtime.now();
  const link::HelloArgs nobody;
  const Result<link::HelloReply> welcome = co_await link::call(channel, nobody);
  if (!welcome) co_return welcome.error();
  co_return Probe{welcome->terms, runtime.now() - start};
}

}  // namespace tailorfs
