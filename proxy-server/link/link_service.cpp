#include "proxy-server/link/link_service.h"

#include "common/async/contained.h"
#include "rpc/fs/random_request.h"
#include "rpc/link/link_calls.h"

namespace tailorfs {
namespace {

constexpr Duration kHelloLimit = 30s;
// A client counts a READDIR as a small call, though it asks for much. So a few at a time get room beyond what the
// client may use, and the others a page that fits a small call.
constexpr size_t kLargeListings = 16;
constexpr uint32_t kSmallListing = link::kLeastCallBytes / 2;
constexpr size_t kConnectionBytes = link::kServerBytes + kLargeListings * kMaxTransfer;
constexpr ChannelLimits kLimits{kConnectionBytes / link::kLeastCallBytes, kConnectionBytes};

}  // namespace

LinkService::LinkService(ServerCore& core, Connections& connections, std::unique_ptr<Stream> stream)
    : core_(core),
      connections_(connections),
      channel_(
          std::make_shared<Channel>(core.runtime, compress_stream(core.runtime, std::move(stream), wire_), kLimits)),
      dispatcher_(core, *channel_) {}

Task<void> LinkService::run() {
  const Address peer = channel_->stream().remote_address();
  const auto impatience = core_.runtime.after(kHelloLimit, [this] {
    if (client_ == ClientId::none) channel_->close({ETIMEDOUT, "it never said who it is"});
  });
  const Error why = co_await channel_->run(this);
  if (client_ != ClientId::none) {
    log::info("client {:016x} at {} is gone: {}", static_cast<uint64_t>(client_), peer.to_string(), why.message);
  } else if (why.code != ECONNRESET) {
    connections_.refusals.report(fmt::format("refused {}: {}", peer.host, why.message));
  }
  if (const auto found = connections_.latest.find(client_);
      found != connections_.latest.end() && found->second.get() == this) {
    core_.referrer.set_address(client_, std::nullopt);
    connections_.latest.erase(found);
  }
}

Service::Work LinkService::take(Call call) {
  core_.locks.note_call(client_, *channel_);
  if (!call.credential) return route(std::move(call));
  const auto [xid, procedure, uid] = std::tuple(call.xid, call.procedure, call.credential->uid);
  Work work = route(std::move(call));
  return {served_.watch(client_, xid, procedure, uid, std::move(work.answer)), work.answer_size};
}

Service::Work LinkService::route(Call call) {
  if (auto settled = link::answer_by_header(call)) return answer_at_once(std::move(*settled));
  const bool is_for_clients = call.procedure >= link::RecallArgs::kProcedure;
  if (is_for_clients || link::procedure_name(call.procedure) == "unknown") return refuse(Refusal::no_such_procedure);
  ++connections_.calls[call.procedure];
  if (call.procedure == link::HelloArgs::kProcedure && client_ == ClientId::none) {
    return {link::answer_by<link::HelloArgs>(this, call.arguments)};
  }
  if (client_ == ClientId::none) return refuse(Refusal::bad_credential);
  switch (call.procedure) {
    case link::GetinvArgs::kProcedure: return {link::answer_by<link::GetinvArgs>(this, call.arguments)};
    case link::ReclaimArgs::kProcedure: return {link::answer_by<link::ReclaimArgs>(this, call.arguments)};
    case link::GoodbyeArgs::kProcedure: return {link::answer_by<link::GoodbyeArgs>(this, call.arguments)};
    case link::LockArgs::kProcedure: return {link::answer_by<link::LockArgs>(this, call.arguments)};
    default: break;
  }
  if (!call.credential) return refuse(Refusal::bad_credential);

  Decoder in(call.arguments);
  Caller caller = link::decode_caller(in);
  caller.credential = *call.credential;
  caller.client = client_;
  caller.fence = &fence_;
  switch (call.procedure) {
    case link::ReplayArgs::kProcedure: return decode_and_relay<link::ReplayArgs>(caller, in);
    case link::NamesArgs::kProcedure: return decode_and_relay<link::NamesArgs>(caller, in);
    case link::DelegateArgs::kProcedure: return decode_and_relay<link::DelegateArgs>(caller, in);
    case link::TakeArgs::kProcedure: return decode_and_relay<link::TakeArgs>(caller, in);
    case link::ReturnArgs::kProcedure: return decode_and_relay<link::ReturnArgs>(caller, in);
    case link::ChangesArgs::kProcedure: return decode_and_relay<link::ChangesArgs>(caller, in);
    case link::TreeArgs::kProcedure: return decode_and_relay<link::TreeArgs>(caller, in);
    case link::SeekArgs::kProcedure: return decode_and_relay<link::SeekArgs>(caller, in);
    case link::FetchArgs::kProcedure: return decode_and_relay<link::FetchArgs>(caller, in);
    case link::StageArgs::kProcedure: return decode_and_relay<link::StageArgs>(caller, in);
    case link::StoreArgs::kProcedure: return decode_and_relay<link::StoreArgs>(caller, in);
    case link::DigestArgs::kProcedure: return decode_and_relay<link::DigestArgs>(caller, in);
    case link::SnapshotArgs::kProcedure: return decode_and_relay<link::SnapshotArgs>(caller, in);
    default: break;
  }
  auto args = nfs::decode_args(in, call.procedure);
  if (args) link::decode_additions(in, *args);
  if (!args || !in.ok()) return refuse(Refusal::garbage_arguments);
  return std::visit([&](auto& each) { return work_for(caller, std::move(each)); }, *args);
}

template <class Args>
Service::Work LinkService::decode_and_relay(Caller caller, Decoder in) {
  Args args = link::decode_args<Args>(in);
  if (!in.ok()) return refuse(Refusal::garbage_arguments);
  return work_for(caller, std::move(args));
}

template <class Args>
Service::Work LinkService::work_for(Caller caller, Args args) {
  size_t size = 0;
  if constexpr (OneOf<Args, ReadArgs>) size = std::min(args.count, kMaxTransfer);
  if constexpr (OneOf<Args, link::FetchArgs>) size = std::min<size_t>(args.bytes(), kMaxTransfer);
  if constexpr (OneOf<Args, link::TreeArgs, link::SeekArgs>) size = args.bytes();
  if constexpr (OneOf<Args, link::SnapshotArgs>) size = link::kSnapshotStep;
  if constexpr (OneOf<Args, ReaddirArgs>) {
    size = args.max_bytes = std::min(args.max_bytes, large_listings_ < kLargeListings ? kMaxTransfer : kSmallListing);
    if (args.max_bytes > kSmallListing) ++large_listings_;
  }
  return {relay(caller, std::move(args)), size};
}

template <class Args>
Task<Answer> LinkService::relay(Caller caller, Args args) {
  if (NotIdempotent<Args> && caller.request.empty()) caller.request = random_request(core_.runtime);
  // A status, unlike a refusal, fails only this call at a client of the first release too.
  Task<typename Args::Reply> performing =
      contained(dispatcher_.perform(caller, args), link::failed(args, Status::server_fault));
  const typename Args::Reply reply = co_await performing;
  if constexpr (OneOf<Args, ReadArgs>) core_.referrer.note_read(client_, args, reply);
  if constexpr (OneOf<Args, ReaddirArgs>) large_listings_ -= args.max_bytes > kSmallListing ? 1 : 0;
  // The replies to changes keep their order, so that the client can follow a file from version to version.
  co_return link::answer_with(args, reply, Alters<Args> ? Priority::foreground : caller.priority);
}

void LinkService::retire(Error why) {
  channel_->close(std::move(why));
  fence_.close();
}

Task<link::HelloReply> LinkService::serve(link::HelloArgs args) {
  channel_->set_features(args.features);
  if (args.client != ClientId::none) {
    client_ = args.client;
    if (const auto earlier = std::exchange(connections_.latest[client_], shared_from_this()))
      earlier->retire({ECONNRESET, "it has connected again"});
    core_.waits.note_client(client_, channel_);
    core_.model.join(args, channel_);
    const Result<Address> as_peer = Address::parse(args.peer_address);
    core_.referrer.set_address(client_, as_peer ? std::optional(*as_peer) : std::nullopt);
    log::info("client {:016x} is at {}", static_cast<uint64_t>(client_),
              channel_->stream().remote_address().to_string());
  }
  co_return link::HelloReply{core_.files.root(), core_.options.terms, link::kOurFeatures};
}

Task<link::GetinvReply> LinkService::serve(link::GetinvArgs args) { return core_.model.poll(client_, std::move(args)); }

Task<link::Empty> LinkService::serve(link::ReclaimArgs args) {
  core_.model.reclaim(client_, args);
  co_return link::Empty();
}

Task<link::Empty> LinkService::serve(link::GoodbyeArgs /*args*/) {
  core_.model.leave(client_);
  core_.locks.leave(client_);
  co_return link::Empty();
}

Task<link::LockReply> LinkService::serve(link::LockArgs args) {
  const auto end = [self = weak_from_this()](Error why) {
    if (const std::shared_ptr<LinkService> service = self.lock()) service->retire(std::move(why));
  };
  return core_.locks.serve(client_, {channel_, end}, std::move(args));
}

}  // namespace tailorfs
