#include <sharing1.h>

#include "rpc/wire/link_values.h"

namespace tailorfs::link {
namespace {

void code_peers(Coder& coder, std::vector<Address>& peers, size_t most) {
  coder.list(peers, [&](Address& peer) {
    std::string text = peer.to_string();
    coder.code(&xdr_sharing_peer,
               [&](auto& wire) { coder.copy(text, wire.address.address_len, wire.address.address_val); });
    if (coder.encoding()) return;
    const Result<Address> parsed = Address::parse(text);
    coder.require(parsed && peers.size() <= most);
    if (parsed) peer = *parsed;
  });
}

void code_blocks(Coder& coder, std::vector<SeekReply::Block>& blocks, size_t peers) {
  coder.list(blocks, [&](SeekReply::Block& block) {
    code(coder, block.data, kBlockSize);
    bool has_digest = block.digest.has_value();
    coder.number(has_digest);
    coder.require(blocks.size() <= kMaxTransfer / kBlockSize);
    if (!has_digest) return;
    for (uint64_t& word : coder.encoding() ? *block.digest : block.digest.emplace()) coder.number(word);
    coder.list(block.holders, [&](uint32_t& holder) {
      coder.number(holder);
      coder.require(holder < peers && block.holders.size() <= kMostHolders);
    });
  });
}

}  // namespace

void code(Coder& coder, SeekArgs& args) {
  size_t sought = 0;
  coder.list(args.runs, [&](SeekArgs::Run& run) {
    code(coder, run.read.file);
    coder.code(&xdr_sharing_run, [&](auto& wire) {
      coder.copy(run.version, wire.content);
      coder.copy(run.read.offset, wire.offset);
      coder.copy(run.read.count, wire.count);
      coder.copy_enum(run.want, wire.want, SeekArgs::Want::data);
    });
    code(coder, run.older, kMaxTransfer / kBlockSize);
    sought += run.read.count;
    coder.require(run.read.offset % kBlockSize == 0 && run.read.count > 0 && run.read.count <= kMaxTransfer &&
                  sought <= kMostSought && args.runs.size() <= kMostInBulk);
  });
  coder.number(args.room);
  code_peers(coder, args.avoided, kMostAvoided);
}

void code(Coder& coder, BlockArgs& args) {
  code(coder, args.file);
  coder.code(&xdr_sharing_block, [&](auto& wire) {
    coder.copy(args.version, wire.content);
    coder.copy(args.block, wire.block);
    coder.copy(args.length, wire.length);
    coder.copy(args.waits, wire.waits);
    coder.require(wire.length > 0 && wire.length <= kBlockSize);
  });
}

void code(Coder& coder, BlockReply& reply) {
  coder.number(reply.is_coming);
  code(coder, reply.data, kBlockSize);
}

template <>
void encode_reply(Encoder& out, const SeekArgs& args, const SeekReply& reply) {
  {
    Coder coder(out);
    code_peers(coder, for_encoding(reply.peers), SIZE_MAX);
  }
  for (size_t i = 0; i < args.runs.size(); ++i) {
    link::encode_reply(out, GetattrArgs{args.runs[i].read.file}, reply.runs.at(i).file);
    Coder coder(out);
    code_blocks(coder, for_encoding(reply.runs[i].blocks), reply.peers.size());
  }
}

template <>
SeekReply decode_reply(Decoder& in, const SeekArgs& args) {
  SeekReply reply;
  {
    Coder coder(in);
    code_peers(coder, reply.peers, kMostHolders * (kMostInBulk + kMostSought / kBlockSize));
  }
  for (const SeekArgs::Run& run : args.runs) {
    reply.runs.push_back({link::decode_reply(in, GetattrArgs{run.read.file})});
    Coder coder(in);
    code_blocks(coder, reply.runs.back().blocks, reply.peers.size());
  }
  return reply;
}

}  // namespace tailorfs::link
