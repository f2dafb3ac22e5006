// The results of NFSv3's procedures, after their status.
#include "rpc/fs/walk.h"
#include "rpc/nfs/nfs_codec.h"
#include "rpc/wire/nfs_values.h"

namespace tailorfs::nfs {
namespace {

constexpr uint32_t kPageSize = 4096;

void describe_success(Coder& coder, AccessReply& reply) { coder.number(reply.granted); }

void describe_success(Coder& coder, ReadlinkReply& reply) { code(coder, reply.target); }

void describe_success(Coder& coder, ReadReply& reply) {
  auto length = static_cast<uint32_t>(reply.data.size());
  coder.code(&xdr_nfs3_read_ok, [&](auto& wire) {
    coder.copy(length, wire.count);
    coder.copy(reply.eof, wire.eof);
    coder.copy(length, wire.length);
    coder.require(wire.count == wire.length);
  });
  coder.data(reply.data, length);
}

void describe_success(Coder& coder, FsstatReply& reply) {
  coder.code(&xdr_nfs3_fsstat_ok, [&](auto& wire) {
    coder.copy(reply.total_bytes, wire.total_bytes);
    coder.copy(reply.free_bytes, wire.free_bytes);
    coder.copy(reply.available_bytes, wire.available_bytes);
    coder.copy(reply.total_files, wire.total_files);
    coder.copy(reply.free_files, wire.free_files);
    coder.copy(reply.available_files, wire.available_files);
  });
}

void describe_success(Coder& coder, FsinfoReply& reply) {
  coder.code(&xdr_nfs3_fsinfo_ok, [&](auto& wire) {
    coder.copy(reply.max_read, wire.max_read);
    coder.copy(reply.preferred_read, wire.preferred_read);
    coder.copy(reply.max_write, wire.max_write);
    coder.copy(reply.preferred_write, wire.preferred_write);
    wire.read_multiple = wire.write_multiple = kPageSize;
    coder.copy(reply.preferred_readdir, wire.preferred_readdir);
    coder.copy(reply.max_file_size, wire.max_file_size);
    copy(coder, reply.time_resolution, wire.time_resolution);
    coder.copy(reply.properties, wire.properties);
  });
}

void describe_success(Coder& coder, PathconfReply& reply) {
  coder.code(&xdr_nfs3_pathconf_ok, [&](auto& wire) {
    coder.copy(reply.max_links, wire.max_links);
    coder.copy(reply.max_name, wire.max_name);
    coder.copy(reply.refuses_long_names, wire.refuses_long_names);
    coder.copy(reply.chown_restricted, wire.chown_restricted);
    coder.copy(reply.case_insensitive, wire.case_insensitive);
    coder.copy(reply.case_preserving, wire.case_preserving);
  });
}

template <OneOf<AccessArgs, ReadlinkArgs, ReadArgs, FsstatArgs, FsinfoArgs, PathconfArgs> Args>
void describe(Coder& coder, const Args& /*args*/, typename Args::Reply& reply) {
  code(coder, reply.attributes);
  if (reply.ok()) describe_success(coder, reply);
}

void describe(Coder& coder, const GetattrArgs& /*args*/, FileReply& reply) {
  if (!reply.ok()) return;
  coder.require(reply.attributes || !coder.encoding());
  code(coder, reply.attributes ? *reply.attributes : reply.attributes.emplace());
}

void describe(Coder& coder, const SetattrArgs& /*args*/, SetattrReply& reply) { code(coder, reply.wcc); }

void describe(Coder& coder, const LookupArgs& /*args*/, LookupReply& reply) {
  if (reply.ok()) {
    code(coder, reply.file);
    code(coder, reply.attributes);
  }
  code(coder, reply.directory_attributes);
}

void describe(Coder& coder, const WriteArgs& args, WriteReply& reply) {
  code(coder, reply.wcc);
  if (!reply.ok()) return;
  coder.code(&xdr_nfs3_write_ok, [&](auto& wire) {
    coder.copy(reply.count, wire.count);
    coder.require(wire.count <= args.data.size());
    coder.copy_enum(reply.stability, wire.stability, Stability::file_sync);
    coder.copy(reply.verifier, wire.verifier);
  });
}

void describe(Coder& coder, const CreateArgs& /*args*/, CreateReply& reply) {
  if (reply.ok()) {
    code(coder, reply.file);
    code(coder, reply.attributes);
  }
  code(coder, reply.directory_wcc);
}

void describe(Coder& coder, const RemoveArgs& /*args*/, RemoveReply& reply) { code(coder, reply.directory_wcc); }

void describe(Coder& coder, const RenameArgs& /*args*/, RenameReply& reply) {
  code(coder, reply.from_wcc);
  code(coder, reply.to_wcc);
}

void describe(Coder& coder, const LinkArgs& /*args*/, LinkReply& reply) {
  code(coder, reply.attributes);
  code(coder, reply.directory_wcc);
}

void describe(Coder& coder, const ReaddirArgs& args, ReaddirReply& reply) {
  code(coder, reply.attributes);
  if (!reply.ok()) return;
  coder.number(reply.verifier);
  coder.list(reply.entries, [&](DirectoryEntry& entry) {
    coder.code(&xdr_nfs3_entry, [&](auto& wire) {
      coder.copy(entry.file_id, wire.file_id);
      copy(coder, entry.name, wire.name);
      coder.copy(entry.cookie, wire.cookie);
    });
    if (!args.plus) return;
    code(coder, entry.attributes);
    code(coder, entry.file);
  });
  coder.number(reply.eof);
}

void describe(Coder& coder, const CommitArgs& /*args*/, CommitReply& reply) {
  code(coder, reply.wcc);
  if (reply.ok()) coder.number(reply.verifier);
}

}  // namespace

template <class Args>
void encode_reply(Encoder& out, const Args& args, const typename Args::Reply& reply) {
  Coder coder(out);
  code(coder, for_encoding(reply.status));
  describe(coder, args, for_encoding(reply));
}

template <class Args>
typename Args::Reply decode_reply(Decoder& in, const Args& args) {
  typename Args::Reply reply;
  Coder coder(in);
  code(coder, reply.status);
  describe(coder, args, reply);
  return reply;
}

#define TAILORFS_INSTANTIATE_REPLY(Args)                                 \
  template void encode_reply(Encoder&, const Args&, const Args::Reply&); \
  template Args::Reply decode_reply(Decoder&, const Args&);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE_REPLY)

}  // namespace tailorfs::nfs
