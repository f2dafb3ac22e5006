// The results of NFSv3's procedures.
#include "rpc/nfs/nfs_codec.h"
#include "rpc/wire/nfs_procedures.h"

namespace tailorfs {

// What a reply tells in spite of a failure.
static auto& told_anyway(FileReply& reply) { return reply.attributes; }
static auto& told_anyway(LookupReply& reply) { return reply.directory_attributes; }
static auto& told_anyway(CreateReply& reply) { return reply.directory_wcc; }
static auto& told_anyway(OneOf<WriteReply, CommitReply> auto& reply) { return reply.wcc; }

// Results that are a union.
template <std::derived_from<Reply> R, class Results>
  requires requires(Results wire) { wire.status; }
static void copy(Coder& coder, R& reply, Results& wire) {
  auto& [status, arms] = wire;
  copy(coder, reply.status, status);
  if (reply.ok()) return copy(coder, reply, arms.ok);
  if constexpr (requires { arms.failed; }) copy(coder, told_anyway(reply), arms.failed);
}

static void copy(Coder& coder, FileReply& reply, nfs3_attributes& wire) {
  coder.require(reply.attributes || !coder.encoding());
  copy(coder, reply.attributes ? *reply.attributes : reply.attributes.emplace(), wire);
}

static void copy(Coder& coder, SetattrReply& reply, nfs3_wcc_results& wire) {
  copy(coder, reply.status, wire.status);
  copy(coder, reply.wcc, wire.wcc);
}

static void copy(Coder& coder, LookupReply& reply, nfs3_lookup_ok& wire) {
  copy(coder, reply.file, wire.file);
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.directory_attributes, wire.directory_attributes);
}

static void copy(Coder& coder, AccessReply& reply, nfs3_access_ok& wire) {
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.granted, wire.granted);
}

static void copy(Coder& coder, ReadlinkReply& reply, nfs3_readlink_ok& wire) {
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.target, wire.target);
}

static void copy(Coder& coder, ReadReply& reply, nfs3_read_ok& wire) {
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.eof, wire.eof);
  copy(coder, reply.data, wire.data);
  if (coder.encoding()) wire.count = reply.data.size();
  coder.require(wire.count == reply.data.size());
}

static void copy(Coder& coder, WriteReply& reply, nfs3_write_ok& wire) {
  copy(coder, reply.wcc, wire.wcc);
  copy(coder, reply.count, wire.count);
  copy_enum(coder, reply.stability, wire.stability, Stability::file_sync);
  copy(coder, reply.verifier, wire.verifier);
}

static void copy(Coder& coder, CreateReply& reply, nfs3_create_ok& wire) {
  copy(coder, reply.file, wire.file);
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.directory_wcc, wire.directory_wcc);
}

static void copy(Coder& coder, RemoveReply& reply, nfs3_wcc_results& wire) {
  copy(coder, reply.status, wire.status);
  copy(coder, reply.directory_wcc, wire.wcc);
}

static void copy(Coder& coder, RenameReply& reply, nfs3_rename_results& wire) {
  copy(coder, reply.status, wire.status);
  copy(coder, reply.from_wcc, wire.from_wcc);
  copy(coder, reply.to_wcc, wire.to_wcc);
}

static void copy(Coder& coder, LinkReply& reply, nfs3_link_results& wire) {
  copy(coder, reply.status, wire.status);
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.directory_wcc, wire.directory_wcc);
}

static void copy(Coder& coder, DirectoryEntry& entry, OneOf<nfs3_entry, nfs3_entry_plus> auto& wire) {
  copy(coder, entry.file_id, wire.file_id);
  copy(coder, entry.name, wire.name);
  copy(coder, entry.cookie, wire.cookie);
  if constexpr (requires { wire.file; }) {
    copy(coder, entry.attributes, wire.attributes);
    copy(coder, entry.file, wire.file);
  }
}

static void copy(Coder& coder, ReaddirReply& reply, OneOf<nfs3_readdir_ok, nfs3_readdirplus_ok> auto& wire) {
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.verifier, wire.verifier);
  copy(coder, reply.entries, wire.entries);
  copy(coder, reply.eof, wire.eof);
}

static void copy(Coder& coder, FsstatReply& reply, nfs3_fsstat_ok& wire) {
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.total_bytes, wire.total_bytes);
  copy(coder, reply.free_bytes, wire.free_bytes);
  copy(coder, reply.available_bytes, wire.available_bytes);
  copy(coder, reply.total_files, wire.total_files);
  copy(coder, reply.free_files, wire.free_files);
  copy(coder, reply.available_files, wire.available_files);
}

static void copy(Coder& coder, FsinfoReply& reply, nfs3_fsinfo_ok& wire) {
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.max_read, wire.max_read);
  copy(coder, reply.preferred_read, wire.preferred_read);
  copy(coder, reply.max_write, wire.max_write);
  copy(coder, reply.preferred_write, wire.preferred_write);
  wire.read_multiple = wire.write_multiple = 4 * KiB;
  copy(coder, reply.preferred_readdir, wire.preferred_readdir);
  copy(coder, reply.max_file_size, wire.max_file_size);
  copy(coder, reply.time_resolution, wire.time_resolution);
  copy(coder, reply.properties, wire.properties);
}

static void copy(Coder& coder, PathconfReply& reply, nfs3_pathconf_ok& wire) {
  copy(coder, reply.attributes, wire.attributes);
  copy(coder, reply.max_links, wire.max_links);
  copy(coder, reply.max_name, wire.max_name);
  copy(coder, reply.refuses_long_names, wire.refuses_long_names);
  copy(coder, reply.chown_restricted, wire.chown_restricted);
  copy(coder, reply.case_insensitive, wire.case_insensitive);
  copy(coder, reply.case_preserving, wire.case_preserving);
}

static void copy(Coder& coder, CommitReply& reply, nfs3_commit_ok& wire) {
  copy(coder, reply.wcc, wire.wcc);
  copy(coder, reply.verifier, wire.verifier);
}

namespace nfs {

template <class Args>
void code_results(Coder& coder, const Args& args, typename Args::Reply& reply) {
  with_procedure(args, [&](uint32_t /*number*/, auto* /*for_args*/, auto* routine) { coder.code(routine, reply); });
  if constexpr (OneOf<Args, WriteArgs>) coder.require(!reply.ok() || reply.count <= args.data.size());
}

template <class Args>
void encode_reply(Encoder& out, const Args& args, const typename Args::Reply& reply) {
  Coder coder(out);
  code_results(coder, args, for_encoding(reply));
}

template <class Args>
typename Args::Reply decode_reply(Decoder& in, const Args& args) {
  typename Args::Reply reply;
  Coder coder(in);
  code_results(coder, args, reply);
  return reply;
}

#define TAILORFS_INSTANTIATE_REPLY(Args)                                 \
  template void code_results(Coder&, const Args&, Args::Reply&);         \
  template void encode_reply(Encoder&, const Args&, const Args::Reply&); \
  template Args::Reply decode_reply(Decoder&, const Args&);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE_REPLY)

}  // namespace nfs
}  // namespace tailorfs
