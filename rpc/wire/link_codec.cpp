#include "rpc/link_codec.h"

#include <link1.h>

#include "rpc/delayed_names.h"
#include "rpc/sharing.h"
#include "rpc/walk.h"
#include "rpc/whole_file.h"
#include "rpc/wire/names_codec.h"
#include "rpc/wire/nfs_values.h"

namespace tailorfs::link {
namespace {

void copy(Coder& coder, Duration& duration, quad_t& wire) {
  int64_t count = duration.count();
  coder.copy(count, wire);
  if (!coder.encoding()) duration = Duration(count);
}

void copy(Coder& coder, WallTime& time, quad_t& wire) {
  Duration since_epoch = time.time_since_epoch();
  copy(coder, since_epoch, wire);
  if (!coder.encoding()) time = WallTime(since_epoch);
}

void describe(Coder& coder, Handle& handle) { nfs::code(coder, handle); }

void describe(Coder& coder, OneOf<Wcc::Before, DirtyAttributes> auto& state) {
  coder.code(&xdr_link_file_state, [&](auto& wire) {
    coder.copy(state.size, wire.size);
    copy(coder, state.mtime, wire.mtime);
    copy(coder, state.ctime, wire.ctime);
    coder.copy(state.version, wire.content);
  });
}

void describe(Coder& coder, ByteRange& range) {
  coder.code(&xdr_link_range, [&](auto& wire) {
    coder.copy(range.begin, wire.first);
    coder.copy(range.end, wire.past);
    coder.require(wire.first <= wire.past);
  });
}

void describe(Coder& coder, ReplayArgs::Resize& resize) {
  coder.code(&xdr_link_resize, [&](auto& wire) {
    coder.copy(resize.cut, wire.cut);
    coder.copy(resize.size, wire.size);
  });
}

void describe(Coder& coder, ReplayArgs::Extent& extent) {
  auto length = static_cast<uint32_t>(extent.data.size());
  coder.code(&xdr_link_extent, [&](auto& wire) {
    coder.copy(extent.offset, wire.offset);
    coder.copy(length, wire.length);
    coder.require(length <= kMaxTransfer);
  });
  coder.data(extent.data, length);
}

void describe(Coder& coder, SideEffect& effect) {
  describe(coder, effect.file);
  nfs::code(coder, effect.attributes);
  coder.number(effect.gone);
}

void describe(Coder& coder, ReaddirArgs& args) {
  args.plus = true;
  describe(coder, args.directory);
  coder.number(args.cookie);
}

void describe(Coder& coder, ReadArgs& args) {
  describe(coder, args.file);
  coder.number(args.offset);
  coder.number(args.count);
}

void describe(Coder& coder, uint64_t& number) { coder.number(number); }

template <class T>
void describe(Coder& coder, std::optional<T>& value) {
  bool present = value.has_value();
  coder.number(present);
  if (present) describe(coder, coder.encoding() ? *value : value.emplace(T()));
}

template <class T>
void describe(Coder& coder, std::vector<T>& elements, size_t most) {
  coder.list(elements, [&](T& element) {
    coder.require(elements.size() <= most);
    describe(coder, element);
  });
}

void describe(Coder& coder, Caller& caller) {
  coder.code(&xdr_link_caller, [&](auto& wire) {
    coder.copy(caller.request.words[0], wire.request_high);
    coder.copy(caller.request.words[1], wire.request_low);
    coder.copy(caller.priority, wire.background);
  });
}

void describe(Coder& /*coder*/, OneOf<Empty, GoodbyeArgs> auto& /*nothing*/) {}

void describe(Coder& coder, HelloArgs& hello) {
  coder.code(&xdr_link_hello, [&](auto& wire) {
    coder.copy(hello.client, wire.client);
    coder.copy(hello.writes_back, wire.writes_back);
    coder.copy(hello.peer_address, wire.peer_address.peer_address_len, wire.peer_address.peer_address_val);
  });
}

void describe(Coder& coder, HelloReply& reply) {
  describe(coder, reply.root);
  coder.code(&xdr_link_terms, [&, &terms = reply.terms](auto& wire) {
    coder.copy_enum(terms.model, wire.model, Model::whole_file);
    copy(coder, terms.polling.interval, wire.poll_interval);
    copy(coder, terms.polling.max_interval, wire.poll_max_interval);
    coder.copy(terms.polling.buffer, wire.poll_buffer);
    copy(coder, terms.delegation.lease, wire.lease);
    copy(coder, terms.delegation.expiry, wire.expiry);
    copy(coder, terms.delegation.renew, wire.renew);
    coder.copy_enum(terms.identity.rule, wire.identity_rule, Identity::Rule::fixed);
    coder.copy(terms.identity.uid, wire.identity_uid);
    coder.copy(terms.identity.gid, wire.identity_gid);
    coder.copy(terms.read_only, wire.read_only);
    coder.require(wire.model > 0 && wire.poll_interval > 0 && wire.poll_max_interval > 0 && wire.lease > 0);
  });
}

void describe(Coder& coder, GetinvArgs& args) {
  coder.number(args.applied);
  describe(coder, args.renewals, kHandlesPerMessage);
}

void describe(Coder& coder, GetinvReply& reply) {
  coder.code(&xdr_link_invalidations, [&](auto& wire) {
    coder.copy(reply.timestamp, wire.timestamp);
    coder.copy(reply.force_invalidate, wire.force_invalidate);
    coder.copy(reply.poll_again, wire.poll_again);
  });
  describe(coder, reply.files, kHandlesPerMessage);
}

void describe(Coder& coder, ReclaimArgs& args) {
  describe(coder, args.dirty_files, kMaxDirtyFiles);
  describe(coder, args.held_files, kMaxHeldFiles);
}

void describe(Coder& coder, ReplayArgs& args) {
  describe(coder, args.file);
  describe(coder, args.base);
  describe(coder, args.resize);
  describe(coder, args.extents, kMaxRanges);
  describe(coder, args.finish);
  coder.number(args.commit);
}

void describe(Coder& coder, ReplayReply& reply) {
  coder.number(reply.status);
  nfs::code(coder, reply.wcc);
  coder.number(reply.verifier);
}

void describe(Coder& coder, TreeArgs& args) {
  describe(coder, args.directories, kMostInBulk);
  coder.number(args.max_bytes);
  coder.number(args.descends);
  coder.require(args.max_bytes <= kMaxTransfer);
}

void describe(Coder& coder, FetchArgs& args) {
  describe(coder, args.reads, kMostInBulk);
  coder.require(args.bytes() <= kMaxTransfer);
}

void describe(Coder& coder, RecallArgs& args) {
  describe(coder, args.changed, kHandlesPerMessage);
  describe(coder, args.removed, kHandlesPerMessage);
}

void describe(Coder& coder, FlushArgs& args) {
  describe(coder, args.file);
  describe(coder, args.wanted);
}

void describe(Coder& coder, FlushReply& reply) {
  coder.number(reply.status);
  describe(coder, reply.attributes);
  describe(coder, reply.unflushed, kMaxRanges);
}

void describe_blocks(Coder& coder, Blocks& message) {
  describe(coder, message.blocks, kBlocksPerCall);
  for (const auto& [offset, data] : message.blocks)
    coder.require(offset % kStoreBlock == 0 && offset <= INT64_MAX && data.size() <= kStoreBlock);
}

void describe(Coder& coder, StageArgs& args) {
  coder.number(args.staging);
  describe_blocks(coder, args);
}

void describe(Coder& coder, OneOf<Reply> auto& reply) { coder.number(reply.status); }

void describe(Coder& coder, StoreArgs& args) {
  describe(coder, args.file);
  coder.number(args.staging);
  coder.number(args.staged_blocks);
  Wcc::Before state{args.size, args.mtime, {}, args.base};
  describe(coder, state);
  if (!coder.encoding()) std::tie(args.size, args.mtime, args.base) = std::tie(state.size, state.mtime, state.version);
  describe(coder, args.guard);
  describe_blocks(coder, args);
  coder.require(args.size <= INT64_MAX && (args.staged_blocks == 0 || args.blocks.empty()));
}

void describe(Coder& coder, SetattrReply& reply) {
  coder.number(reply.status);
  nfs::code(coder, reply.wcc);
}

void describe(Coder& coder, DigestArgs& args) {
  describe(coder, args.file);
  describe(coder, args.offsets, kDigestsPerCall);
}

void describe(Coder& coder, SnapshotArgs& args) {
  describe(coder, args.file);
  coder.number(args.staging);
  coder.number(args.offset);
  coder.number(args.count);
  coder.require(args.count <= kSnapshotStep);
}

void describe(Coder& coder, DataReply& reply) {
  coder.number(reply.status);
  nfs::code(coder, reply.attributes);
  auto length = static_cast<uint32_t>(reply.data.size());
  coder.number(length);
  coder.require(length <= kMaxTransfer);
  coder.data(reply.data, length);
}

void describe(Coder& coder, OneOf<NamesArgs, NamesReply, DelegateArgs, DelegateReply> auto& message) {
  code(coder, message);
}

void describe_note(Coder& coder, Attributes& file) {
  coder.code(&xdr_link_note, [&](auto& wire) {
    coder.copy(file.version, wire.content);
    coder.copy(file.seen, wire.seen);
    if (coder.present(file.access, wire.has_access)) coder.copy(*file.access, wire.access);
    coder.copy_enum(file.grant, wire.grant, Grant::all);
  });
}

// What the proxy server adds to NFSv3's reply.
template <class Args>
void describe_additions(Coder& coder, const Args& args, typename Args::Reply& reply) {
  describe(coder, reply.side_effects, OneOf<Args, NamesArgs> ? kMaxStamps : 2);
  if constexpr (OneOf<Args, CreateArgs>) coder.number(reply.existed);
  for_each_wcc(args, reply, [&](const Handle& /*file*/, Wcc& wcc) {
    if (wcc.before) coder.number(wcc.before->version);
  });
  for_each_attributes(args, reply, [&](const Handle& /*file*/, Attributes& file) { describe_note(coder, file); });
}

template <class Args>
concept OwnMessage = requires { Args::kProcedure; };

}  // namespace

std::string_view procedure_name(uint32_t procedure) {
  switch (procedure) {
    case HelloArgs::kProcedure: return "HELLO";
    case GetinvArgs::kProcedure: return "GETINV";
    case ReclaimArgs::kProcedure: return "RECLAIM";
    case GoodbyeArgs::kProcedure: return "GOODBYE";
    case ReplayArgs::kProcedure: return "REPLAY";
    case NamesArgs::kProcedure: return "NAMES";
    case DelegateArgs::kProcedure: return "DELEGATE";
    case TreeArgs::kProcedure: return "TREE";
    case FetchArgs::kProcedure: return "FETCH";
    case StageArgs::kProcedure: return "STAGE";
    case StoreArgs::kProcedure: return "STORE";
    case DigestArgs::kProcedure: return "DIGEST";
    case SnapshotArgs::kProcedure: return "SNAPSHOT";
    case SeekArgs::kProcedure: return "SEEK";
    case RecallArgs::kProcedure: return "RECALL";
    case FlushArgs::kProcedure: return "FLUSH";
    default: return nfs::procedure_name(procedure);
  }
}

void encode_caller(Encoder& out, const Caller& caller) {
  Coder coder(out);
  describe(coder, for_encoding(caller));
}

Caller decode_caller(Decoder& in) {
  Coder coder(in);
  Caller caller;
  describe(coder, caller);
  return caller;
}

template <class Args>
void encode_args(Encoder& out, const Args& args) {
  if constexpr (OwnMessage<Args>) {
    Coder coder(out);
    describe(coder, for_encoding(args));
  } else {
    nfs::encode_args(out, args);
  }
}

template <class Args>
Args decode_args(Decoder& in) {
  Coder coder(in);
  Args args;
  describe(coder, args);
  return args;
}

template <class Args>
void encode_reply(Encoder& out, const Args& args, const typename Args::Reply& reply) {
  if constexpr (!OwnMessage<Args>) nfs::encode_reply(out, args, reply);
  Coder coder(out);
  if constexpr (OwnMessage<Args>) describe(coder, for_encoding(reply));
  if constexpr (Operation<Args>) describe_additions(coder, args, for_encoding(reply));
}

template <class Args>
typename Args::Reply decode_reply(Decoder& in, const Args& args) {
  typename Args::Reply reply;
  if constexpr (!OwnMessage<Args>) reply = nfs::decode_reply(in, args);
  Coder coder(in);
  if constexpr (OwnMessage<Args>) describe(coder, reply);
  if constexpr (Operation<Args>) describe_additions(coder, args, reply);
  return reply;
}

// A bulk reply is a row of ordinary ones.
template <>
void encode_reply(Encoder& out, const TreeArgs& /*args*/, const TreeReply& reply) {
  size_t count = reply.pages.size();
  Coder(out).number(count);
  for (const TreeReply::Page& page : reply.pages) {
    {
      Coder coder(out);
      describe(coder, for_encoding(page.args));
    }
    link::encode_reply(out, page.args, page.reply);
  }
}

template <>
TreeReply decode_reply(Decoder& in, const TreeArgs& /*args*/) {
  TreeReply reply;
  size_t count = 0;
  Coder(in).number(count);
  while (in.ok() && reply.pages.size() < count) {
    const auto args = decode_args<ReaddirArgs>(in);
    reply.pages.push_back({args, link::decode_reply(in, args)});
  }
  return reply;
}

template <>
void encode_reply(Encoder& out, const FetchArgs& args, const FetchReply& reply) {
  for (size_t i = 0; i < args.reads.size(); ++i) link::encode_reply(out, args.reads[i], reply.reads.at(i));
}

template <>
FetchReply decode_reply(Decoder& in, const FetchArgs& args) {
  FetchReply reply;
  for (const ReadArgs& read : args.reads) reply.reads.push_back(link::decode_reply(in, read));
  return reply;
}

#define TAILORFS_INSTANTIATE(Args)                                       \
  template void encode_args(Encoder&, const Args&);                      \
  template void encode_reply(Encoder&, const Args&, const Args::Reply&); \
  template Args::Reply decode_reply(Decoder&, const Args&);
#define TAILORFS_INSTANTIATE_OWN(Args) TAILORFS_INSTANTIATE(Args) template Args decode_args(Decoder&);

TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE)
TAILORFS_WHOLE_FILE_CALLS(TAILORFS_INSTANTIATE_OWN)
TAILORFS_INSTANTIATE_OWN(HelloArgs)
TAILORFS_INSTANTIATE_OWN(GetinvArgs)
TAILORFS_INSTANTIATE_OWN(ReclaimArgs)
TAILORFS_INSTANTIATE_OWN(GoodbyeArgs)
TAILORFS_INSTANTIATE_OWN(ReplayArgs)
TAILORFS_INSTANTIATE_OWN(RecallArgs)
TAILORFS_INSTANTIATE_OWN(FlushArgs)
TAILORFS_INSTANTIATE_OWN(TreeArgs)
TAILORFS_INSTANTIATE_OWN(FetchArgs)
TAILORFS_INSTANTIATE_OWN(NamesArgs)
TAILORFS_INSTANTIATE_OWN(DelegateArgs)

}  // namespace tailorfs::link
