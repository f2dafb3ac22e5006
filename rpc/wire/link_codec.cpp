// rpcgen's routines code all of the link but its rows (see link1.x), whose lengths they cannot know. So a message with
// a row is put together here, from parts that they code. wire_layout_test.cpp holds that to the .x file.
#include "rpc/link/link_codec.h"

#include "rpc/wire/extensions.h"
#include "rpc/wire/link_values.h"
#include "rpc/wire/nfs_procedures.h"

namespace tailorfs::link {
namespace {

template <class Args>
struct Routines;
#define TAILORFS_DEFINE_ROUTINES(NAME, Args, WireArgs, WireResults) \
  template <>                                                       \
  struct Routines<Args> {                                           \
    static constexpr auto kArgs = &xdr_##WireArgs;                  \
    static constexpr auto kResults = &xdr_##WireResults;            \
  };
TAILORFS_LINK_PROCEDURES(TAILORFS_DEFINE_ROUTINES)
TAILORFS_PEER_PROCEDURES(TAILORFS_DEFINE_ROUTINES)

template <class Args>
concept OwnMessage = requires { Args::kProcedure; };

// For a message that has one kind of extension, and that at most once.
void code_trailer(Coder& message, Extensions::Kind kind, const std::function<void(Coder&)>& members) {
  Extensions extensions(message);
  extensions.code(kind, 0, members);
  extensions.finish();
}

void code_greeting(Coder& message, Features& features, uint64_t& start) {
  code_trailer(message, Extensions::Kind::greeting, [&](Coder& coder) {
    coder.code_with(&xdr_link_greeting, [&](link_greeting& wire) {
      copy(coder, features.bits, wire.features);
      copy(coder, start, wire.start);
    });
  });
}

void code_masked_bits(Coder& message, CreateArgs& args) {
  if (message.encoding() && args.masked_bits == 0) return;
  code_trailer(message, Extensions::Kind::masked_bits, [&](Coder& coder) { coder.number(args.masked_bits); });
}

void code_default_acl(Coder& message, CreateReply& reply) {
  if (message.encoding() && !reply.default_acl) return;
  code_trailer(message, Extensions::Kind::default_acl, [&](Coder& coder) {
    coder.number(coder.encoding() ? *reply.default_acl : reply.default_acl.emplace());
  });
}

template <OwnMessage Args>
void code_own_args(Coder& coder, Args& args) {
  coder.code(Routines<Args>::kArgs, args);
  if constexpr (OneOf<Args, HelloArgs>) code_greeting(coder, args.features, args.start);
}

template <class Args>
void code_additions(Coder& coder, const Args& args, typename Args::Reply& reply) {
  coder.code(&xdr_link_side_effects, reply.side_effects, OneOf<Args, NamesArgs> ? kMaxStamps : 2);
  if constexpr (OneOf<Args, CreateArgs>) coder.number(reply.existed);
  for_each_wcc(args, reply, [&](const Handle& /*file*/, Wcc& wcc) {
    if (wcc.before) coder.number(wcc.before->version);
  });
  for_each_attributes(args, reply, [&](const Handle& /*file*/, Attributes& file) { coder.code(&xdr_link_note, file); });
}

template <class Args>
void code_reply(Coder& coder, const Args& args, typename Args::Reply& reply) {
  if constexpr (OwnMessage<Args>) {
    coder.code(Routines<Args>::kResults, reply);
  } else {
    nfs::code_results(coder, args, reply);
  }
  if constexpr (OneOf<Args, ReadArgs>) coder.require(coder.encoding() || reply.data.size() <= args.count);
  if constexpr (Operation<Args>) code_additions(coder, args, reply);
  if constexpr (OneOf<Args, CreateArgs>) code_default_acl(coder, reply);
  if constexpr (OneOf<Args, HelloArgs>) {
    uint64_t no_start = 0;
    code_greeting(coder, reply.features, no_start);
  }
}

template <class T>
T& element_of(Coder& coder, std::vector<T>& row, size_t index) {
  return coder.encoding() ? row.at(index) : row.emplace_back();
}

void code_reply(Coder& coder, const TreeArgs& /*args*/, TreeReply& reply) {
  uint64_t count = reply.pages.size();
  coder.number(count);
  for (size_t i = 0; i < count && coder.ok(); ++i) {
    TreeReply::Page& page = element_of(coder, reply.pages, i);
    coder.code(&xdr_link_cursor, page.args);
    code_reply(coder, page.args, page.reply);
  }
}

void code_reply(Coder& coder, const FetchArgs& args, FetchReply& reply) {
  for (size_t i = 0; i < args.reads.size(); ++i) code_reply(coder, args.reads[i], element_of(coder, reply.reads, i));
}

void code_reply(Coder& coder, const SeekArgs& args, SeekReply& reply) {
  coder.code(&xdr_link_peers, reply.peers, kMostHolders * (kMostInBulk + kMostSought / kBlockSize));
  for (size_t i = 0; i < args.runs.size(); ++i) {
    SeekReply::Run& run = element_of(coder, reply.runs, i);
    code_reply(coder, GetattrArgs{args.runs[i].read.file}, run.file);
    coder.code(&xdr_link_blocks, run.blocks, kBlocksPerRun);
    for (const SeekReply::Block& block : run.blocks) {
      for (const uint32_t holder : block.holders) coder.require(holder < reply.peers.size());
    }
  }
}

}  // namespace

std::string_view procedure_name(uint32_t procedure) {
#define TAILORFS_NAME(NAME, Args, WireArgs, WireResults) \
  if (procedure == Args::kProcedure) return #NAME;
  TAILORFS_LINK_PROCEDURES(TAILORFS_NAME)
  return nfs::procedure_name(procedure);
}

void encode_caller(Encoder& out, const Caller& caller) { Coder(out).code(&xdr_link_caller, for_encoding(caller)); }

Caller decode_caller(Decoder& in) {
  Caller caller;
  Coder(in).code(&xdr_link_caller, caller);
  return caller;
}

template <class Args>
void encode_args(Encoder& out, const Args& args) {
  if constexpr (!OwnMessage<Args>) nfs::encode_args(out, args);
  Coder coder(out);
  if constexpr (OwnMessage<Args>) code_own_args(coder, for_encoding(args));
  if constexpr (OneOf<Args, CreateArgs>) code_masked_bits(coder, for_encoding(args));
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
  code_own_args(coder, args);
  return args;
}

template <class Args>
void encode_reply(Encoder& out, const Args& args, const typename Args::Reply& reply) {
  Coder coder(out);
  code_reply(coder, args, for_encoding(reply));
}

template <class Args>
typename Args::Reply decode_reply(Decoder& in, const Args& args) {
  Coder coder(in);
  typename Args::Reply reply;
  code_reply(coder, args, reply);
  return reply;
}

#define TAILORFS_INSTANTIATE(Args)                                       \
  template void encode_args(Encoder&, const Args&);                      \
  template void encode_reply(Encoder&, const Args&, const Args::Reply&); \
  template Args::Reply decode_reply(Decoder&, const Args&);
#define TAILORFS_INSTANTIATE_OWN(NAME, Args, WireArgs, WireResults) \
  TAILORFS_INSTANTIATE(Args) template Args decode_args(Decoder&);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE)
TAILORFS_LINK_PROCEDURES(TAILORFS_INSTANTIATE_OWN)
TAILORFS_PEER_PROCEDURES(TAILORFS_INSTANTIATE_OWN)

}  // namespace tailorfs::link
