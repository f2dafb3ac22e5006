// The calls that move content and listings in bulk.
#include "rpc/wire/link_values.h"

namespace tailorfs::link {
namespace {

void code_blocks_of(Coder& coder, Blocks& message) {
  code(coder, message.blocks, kBlocksPerCall);
  for (const auto& [offset, data] : message.blocks)
    coder.require(offset % kStoreBlock == 0 && offset <= INT64_MAX && data.size() <= kStoreBlock);
}

}  // namespace

void code(Coder& coder, ReplayArgs& args) {
  code(coder, args.file);
  code(coder, args.base);
  code(coder, args.resize);
  code(coder, args.extents, kMaxRanges);
  code(coder, args.finish);
  coder.number(args.commit);
}

void code(Coder& coder, ReplayReply& reply) {
  nfs::code(coder, reply.status, {{Status::overtaken, Status::not_sync}});
  nfs::code(coder, reply.wcc);
  coder.number(reply.verifier);
}

void code(Coder& coder, TreeArgs& args) {
  code(coder, args.directories, kMostInBulk);
  coder.number(args.max_bytes);
  coder.number(args.descends);
  coder.require(args.max_bytes <= kMaxTransfer);
}

void code(Coder& coder, FetchArgs& args) {
  code(coder, args.reads, kMostInBulk);
  coder.require(args.bytes() <= kMaxTransfer);
}

void code(Coder& coder, StageArgs& args) {
  coder.number(args.staging);
  code_blocks_of(coder, args);
}

void code(Coder& coder, StoreArgs& args) {
  code(coder, args.file);
  coder.number(args.staging);
  coder.number(args.staged_blocks);
  Wcc::Before state{args.size, args.mtime, {}, args.base};
  code(coder, state);
  if (!coder.encoding()) std::tie(args.size, args.mtime, args.base) = std::tie(state.size, state.mtime, state.version);
  code(coder, args.guard);
  code_blocks_of(coder, args);
  coder.require(args.size <= INT64_MAX && (args.staged_blocks == 0 || args.blocks.empty()));
}

void code(Coder& coder, SetattrReply& reply) {
  nfs::code(coder, reply.status,
            {{Status::base_gone, Status::not_sync},
             {Status::staging_gone, Status::bad_cookie},
             {Status::overtaken, Status::exists}});
  nfs::code(coder, reply.wcc);
}

void code(Coder& coder, DigestArgs& args) {
  code(coder, args.file);
  code(coder, args.offsets, kDigestsPerCall);
}

void code(Coder& coder, SnapshotArgs& args) {
  code(coder, args.file);
  coder.number(args.staging);
  coder.number(args.offset);
  coder.number(args.count);
  coder.require(args.count <= kSnapshotStep);
}

void code(Coder& coder, DataReply& reply) {
  nfs::code(coder, reply.status);
  nfs::code(coder, reply.attributes);
  code(coder, reply.data, kMaxTransfer);
}

}  // namespace tailorfs::link
