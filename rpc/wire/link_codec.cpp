#include "rpc/link/link_codec.h"

#include <link1.h>

#include "rpc/fs/walk.h"
#include "rpc/wire/extensions.h"
#include "rpc/wire/link_values.h"

namespace tailorfs::link {
namespace {

void code_caller(Coder& coder, Caller& caller) {
  coder.code(&xdr_link_caller, [&](auto& wire) {
    coder.copy(caller.request.words[0], wire.request_high);
    coder.copy(caller.request.words[1], wire.request_low);
    coder.copy(caller.priority, wire.background);
  });
}

void code_side_effect(Coder& coder, SideEffect& effect) {
  code(coder, effect.file);
  nfs::code(coder, effect.attributes);
  coder.number(effect.gone);
}

void code_note(Coder& coder, Attributes& file) {
  coder.code(&xdr_link_note, [&](auto& wire) {
    coder.copy(file.version, wire.content);
    coder.copy(file.seen, wire.seen);
    if (coder.present(file.access, wire.has_access)) coder.copy(*file.access, wire.access);
    coder.copy_enum(file.grant, wire.grant, Grant::all);
  });
}

void code_masked_bits(Coder& message, CreateArgs& args) {
  Extensions extensions(message);
  extensions.code(Extensions::Kind::masked_bits, 0, [&](Coder& coder) { coder.number(args.masked_bits); });
  extensions.finish();
}

void code_default_acl(Coder& message, CreateReply& reply) {
  if (message.encoding() && !reply.default_acl) return;
  Extensions extensions(message);
  extensions.code(Extensions::Kind::default_acl, 0, [&](Coder& coder) {
    if (!coder.encoding()) reply.default_acl.emplace();
    coder.number(*reply.default_acl);
  });
  extensions.finish();
}

// What the proxy server adds to NFSv3's reply.
template <class Args>
void code_additions(Coder& coder, const Args& args, typename Args::Reply& reply) {
  code(coder, reply.side_effects, OneOf<Args, NamesArgs> ? kMaxStamps : 2, &code_side_effect);
  if constexpr (OneOf<Args, CreateArgs>) coder.number(reply.existed);
  for_each_wcc(args, reply, [&](const Handle& /*file*/, Wcc& wcc) {
    if (wcc.before) coder.number(wcc.before->version);
  });
  for_each_attributes(args, reply, [&](const Handle& /*file*/, Attributes& file) { code_note(coder, file); });
  if constexpr (OneOf<Args, CreateArgs>) code_default_acl(coder, reply);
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
  code_caller(coder, for_encoding(caller));
}

Caller decode_caller(Decoder& in) {
  Coder coder(in);
  Caller caller;
  code_caller(coder, caller);
  return caller;
}

template <class Args>
void encode_args(Encoder& out, const Args& args) {
  if constexpr (OwnMessage<Args>) {
    Coder coder(out);
    code(coder, for_encoding(args));
  } else {
    nfs::encode_args(out, args);
  }
  if constexpr (OneOf<Args, CreateArgs>) {
    Coder coder(out);
    if (args.masked_bits != 0) code_masked_bits(coder, for_encoding(args));
  }
}

void decode_additions(Decoder& in, nfs::AnyArgs& args) {
  if (auto* create = std::get_if<CreateArgs>(&args)) {
    Coder coder(in);
    code_masked_bits(coder, *create);
  }
}

template <class Args>
Args decode_args(Decoder& in) {
  Coder coder(in);
  Args args;
  code(coder, args);
  return args;
}

template <class Args>
void encode_reply(Encoder& out, const Args& args, const typename Args::Reply& reply) {
  if constexpr (!OwnMessage<Args>) nfs::encode_reply(out, args, reply);
  Coder coder(out);
  if constexpr (OwnMessage<Args>) code(coder, for_encoding(reply));
  if constexpr (Operation<Args>) code_additions(coder, args, for_encoding(reply));
}

template <class Args>
typename Args::Reply decode_reply(Decoder& in, const Args& args) {
  typename Args::Reply reply;
  if constexpr (!OwnMessage<Args>) reply = nfs::decode_reply(in, args);
  Coder coder(in);
  if constexpr (OwnMessage<Args>) code(coder, reply);
  if constexpr (OneOf<Args, ReadArgs>) coder.require(reply.data.size() <= args.count);
  if constexpr (Operation<Args>) code_additions(coder, args, reply);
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
      code(coder, for_encoding(page.args));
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
TAILORFS_INSTANTIATE_OWN(NamesArgs)
TAILORFS_INSTANTIATE_OWN(DelegateArgs)
TAILORFS_INSTANTIATE_OWN(BlockArgs)
template void encode_args(Encoder&, const TreeArgs&);
template TreeArgs decode_args(Decoder&);
template void encode_args(Encoder&, const FetchArgs&);
template FetchArgs decode_args(Decoder&);
template void encode_args(Encoder&, const SeekArgs&);
template SeekArgs decode_args(Decoder&);

}  // namespace tailorfs::link
