#include "proxy-server/link/link_service.h"

#include "common/async/contained.h"
#include "proxy-server/export/bulk.h"
#include "proxy-server/link/name_replay.h"
#include "rpc/fs/random_request.h"
#include "rpc/link/link_calls.h"

namespace tailorfs {
namespace {

using Touch = Consistency::Touch;

constexpr Duration kHelloLimit = 30s;
// A client counts a READDIR as a small call, though it asks for much. So a few at a time get room beyond what the
// client may use, and the others a page that fits a small call.
constexpr size_t kLargeListings = 16;
constexpr uint32_t kSmallListing = link::kLeastCallBytes / 2;
constexpr size_t kConnectionBytes = link::kServerBytes + kLargeListings * kMaxTransfer;
constexpr ChannelLimits kLimits{kConnectionBytes / link::kLeastCallBytes, kConnectionBytes};

template <class Args>
concept Alters = Change<Args> || OneOf<Args, link::ReplayArgs, link::StoreArgs>;

template <class Args>
Task<typename Args::Reply> carry_out(ServerCore& core, const Caller& caller, const Args& args) {
  if constexpr (OneOf<Args, WriteArgs>) {
    if (args.offset == link::kEndOfFile && !args.data.empty()) return core.stores.append(caller, args);
  }
  if constexpr (requires { core.stores.serve(caller, args); }) {
    return core.stores.serve(caller, args);
  } else {
    return core.files.serve(caller, args);
  }
}

// Operations whose answer depends on changes of names and attributes that `admit` and `conclude` do not ask for.
template <class Args>
concept NeedsNames = NamespaceChange<Args> || OneOf<Args, LookupArgs, ReaddirArgs, AccessArgs, ReadlinkArgs>;

template <class Args>
std::optional<Touch> touch_of(const Args& args) {
  if constexpr (OneOf<Args, ReadArgs>)
    return Touch{args.file, Touch::Kind::read, ByteRange::at(args.offset, args.count)};
  if constexpr (OneOf<Args, WriteArgs, SetattrArgs, link::StoreArgs>) return Touch{args.file, Touch::Kind::write};
  if constexpr (OneOf<Args, link::ReplayArgs>) return Touch{args.file, Touch::Kind::replay};
  return std::nullopt;
}

template <class Args>
Consistency::Conclusion conclusion_of(const Args& args, typename Args::Reply& reply) {
  Consistency::Conclusion conclusion;
  for_each_attributes(args, reply, [&](const Handle& file, Attributes& attributes) {
    bool bound = touch_of(args).has_value() || OneOf<typename Args::Reply, link::DataReply>;
    // The client keeps names under the version of their directory, and takes a new directory to be empty.
    if (attributes.type == FileType::directory && !OneOf<Args, GetattrArgs>) {
      for_each_handle(args, [&](const Handle& named) { bound = bound || named == file || OneOf<Args, CreateArgs>; });
    }
    conclusion.mentions.push_back({file, &attributes, bound});
  });
  if constexpr (Alters<Args>) {
    for_each_handle(args, [&](const Handle& file) { conclusion.changed.push_back(file); });
    for (const SideEffect& effect : reply.side_effects) conclusion.changed.push_back(effect.file);
  }
  if (!reply.ok()) return conclusion;
  if constexpr (OneOf<Args, WriteArgs>) conclusion.written = args.file;
  if constexpr (OneOf<Args, SetattrArgs>)
    conclusion.written = args.changes.size ? std::optional(args.file) : std::nullopt;
  if constexpr (OneOf<Args, CreateArgs>) conclusion.written = reply.existed ? std::nullopt : reply.file;
  return conclusion;
}

// The range that was read holds no delayed changes, but the file may be longer than the origin knows.
void complete(const ReadArgs& args, const link::DirtyAttributes& dirty, ReadReply& reply) {
  dirty.apply_to(*reply.attributes);
  reply.attributes->seen = Timestamp::none;
  const uint64_t left = dirty.size - std::min(dirty.size, args.offset);
  std::string data(reply.data.view());
  data.resize(std::min<uint64_t>(left, args.count));
  reply.eof = data.size() == left;
  reply.data = Bytes(std::move(data));
}

}  // namespace

LinkService::LinkService(ServerCore& core, std::unique_ptr<Stream> stream)
    : core_(core),
      channel_(
          std::make_shared<Channel>(core.runtime, compress_stream(core.runtime, std::move(stream), wire_), kLimits)) {}

Task<void> LinkService::run() {
  const Address peer = channel_->stream().remote_address();
  const auto impatience = core_.runtime.after(kHelloLimit, [this] {
    if (client_ == ClientId::none) channel_->close({ETIMEDOUT, "it never said who it is"});
  });
  const Error why = co_await channel_->run(this);
  if (client_ != ClientId::none) {
    log::info("client {:016x} at {} is gone: {}", static_cast<uint64_t>(client_), peer.to_string(), why.message);
  } else if (why.code != ECONNRESET) {
    core_.refusals.report(fmt::format("refused {}: {}", peer.host, why.message));
  }
  if (const auto found = core_.latest.find(client_); found != core_.latest.end() && found->second.get() == this) {
    core_.referrer.set_address(client_, std::nullopt);
    core_.latest.erase(found);
  }
}

Service::Work LinkService::take(Call call) {
  if (auto settled = link::answer_by_header(call)) return answer_at_once(std::move(*settled));
  const bool is_for_clients =
      call.procedure == link::RecallArgs::kProcedure || call.procedure == link::FlushArgs::kProcedure;
  if (is_for_clients || link::procedure_name(call.procedure) == "unknown") return refuse(Refusal::no_such_procedure);
  ++core_.calls[call.procedure];
  if (call.procedure == link::HelloArgs::kProcedure && client_ == ClientId::none) {
    return {link::answer_by<link::HelloArgs>(this, call.arguments)};
  }
  if (client_ == ClientId::none) return refuse(Refusal::bad_credential);
  switch (call.procedure) {
    case link::GetinvArgs::kProcedure: return {link::answer_by<link::GetinvArgs>(this, call.arguments)};
    case link::ReclaimArgs::kProcedure: return {link::answer_by<link::ReclaimArgs>(this, call.arguments)};
    case link::GoodbyeArgs::kProcedure: return {link::answer_by<link::GoodbyeArgs>(this, call.arguments)};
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
  Task<typename Args::Reply> performing = contained(perform(caller, args), link::failed(args, Status::server_fault));
  const typename Args::Reply reply = co_await performing;
  if constexpr (OneOf<Args, ReadArgs>) core_.referrer.note_read(client_, args, reply);
  if constexpr (OneOf<Args, ReaddirArgs>) large_listings_ -= args.max_bytes > kSmallListing ? 1 : 0;
  // The replies to changes keep their order, so that the client can follow a file from version to version.
  co_return link::answer_with(args, reply, Alters<Args> ? Priority::foreground : caller.priority);
}

template <class Args>
Task<typename Args::Reply> LinkService::perform(Caller caller, Args args) {
  if constexpr (OneOf<Args, ReadArgs>) args.count = std::min(args.count, kMaxTransfer);
  const Consistency::Admission admission = co_await core_.model.admit(caller, touch_of(args));
  std::vector<std::shared_ptr<void>> reservations;
  std::vector<Handle> held;
  for_each_handle(args, [&](const Handle& file) {
    if (NamespaceChange<Args>) reservations.push_back(core_.model.reserve(file));
    if (NeedsNames<Args> && core_.model.is_held(file, client_)) held.push_back(file);
  });
  // A guess at what a program will want must neither wait for a holder nor make it flush.
  if (!held.empty() && !Alters<Args> && caller.priority == Priority::background)
    co_return failure<typename Args::Reply>(Status::jukebox);
  if (!held.empty()) co_await release(held);
  // Nobody hears this answer, and the client will send the call again.
  if (!channel_->is_open()) co_return failure<typename Args::Reply>(Status::server_fault);
  if (admission.status != Status::ok) co_return failure<typename Args::Reply>(admission.status);

  typename Args::Reply reply = co_await carry_out(core_, caller, args);
  if constexpr (Alters<Args>) core_.referrer.note_change(client_, args, reply);
  if (reply.status == Status::jukebox && !reply.side_effects.empty()) {
    held.clear();
    for (const SideEffect& victim : reply.side_effects) {
      held.push_back(victim.file);
      reservations.push_back(core_.model.reserve(victim.file));
    }
    co_await release(held);
    co_return co_await perform(caller, args);
  }

  if constexpr (OneOf<Args, ReadArgs>) {
    if (admission.dirty && reply.ok()) complete(args, *admission.dirty, reply);
  }
  const Consistency::Conclusion conclusion = conclusion_of(args, reply);
  co_await core_.model.conclude(caller, conclusion);
  // A file that went meanwhile may have taken delayed changes with it, so nobody knows its last size any more.
  const auto is_gone = [](const Consistency::Mention& mention) { return mention.attributes->links == 0; };
  if (!Alters<Args> && std::ranges::any_of(conclusion.mentions, is_gone)) co_return co_await perform(caller, args);
  co_return reply;
}

Task<link::TreeReply> LinkService::perform(Caller caller, link::TreeArgs args) {
  // Even if a program waits for the reply, most of it is a guess. The client asks again for what it needs.
  caller.priority = Priority::background;
  return walk_tree(std::move(args), [this, caller](const ReaddirArgs& page) { return perform(caller, page); });
}

Task<link::FetchReply> LinkService::perform(Caller caller, link::FetchArgs args) {
  return read_many(std::move(args), [this, caller](const ReadArgs& read) { return perform(caller, read); });
}

Task<link::SeekReply> LinkService::perform(Caller caller, link::SeekArgs args) {
  return core_.referrer.seek(client_, std::move(args),
                             [this, caller](const ReadArgs& read) { return perform(caller, read); });
}

Task<link::NamesReply> LinkService::perform(Caller caller, link::NamesArgs args) {
  const Consistency::Admission admission = co_await core_.model.admit(caller, std::nullopt);
  if (!channel_->is_open()) co_return failure<link::NamesReply>(Status::server_fault);
  link::NamesReply reply = co_await replay_names(&core_.files, &core_.model, caller, std::move(args));
  core_.referrer.note_change(reply);

  Consistency::Conclusion conclusion;
  for (SideEffect& effect : reply.side_effects) {
    conclusion.changed.push_back(effect.file);
    if (effect.attributes) conclusion.mentions.push_back({effect.file, &*effect.attributes, true});
  }
  co_await core_.model.conclude(caller, conclusion);
  co_return reply;
}

Task<link::DelegateReply> LinkService::perform(Caller /*caller*/, link::DelegateArgs args) {
  link::DelegateReply reply;
  for (const Handle& file : args.files) reply.grants.push_back(core_.model.delegate(file, client_));
  co_return reply;
}

Task<void> LinkService::release(std::vector<Handle> files) {
  Subtasks releases;
  for (const Handle& file : files) releases.spawn(core_.model.release(file));
  co_await releases.join();
}

void LinkService::retire() {
  channel_->close({ECONNRESET, "it has connected again"});
  fence_.close();
}

Task<link::HelloReply> LinkService::serve(link::HelloArgs args) {
  channel_->set_features(args.features);
  if (args.client != ClientId::none) {
    client_ = args.client;
    if (const auto earlier = std::exchange(core_.latest[client_], shared_from_this())) earlier->retire();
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
  co_return link::Empty();
}

}  // namespace tailorfs
