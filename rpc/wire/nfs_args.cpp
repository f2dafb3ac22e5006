// The arguments of NFSv3's procedures.
#include <array>

#include "rpc/nfs/nfs_codec.h"
#include "rpc/wire/nfs_procedures.h"

namespace tailorfs {

// What MKNOD of a type that it cannot make decodes to.
constexpr FileType kNoType{};

template <OneOf<GetattrArgs, ReadlinkArgs, FsstatArgs, FsinfoArgs, PathconfArgs> Args>
static void copy(Coder& coder, Args& args, nfs3_handle& wire) {
  copy(coder, args.file, wire);
}

static void copy(Coder& coder, OneOf<LookupArgs, RemoveArgs, CreateArgs, LinkArgs> auto& args, nfs3_place& wire) {
  copy_place(coder, args.directory, args.name, wire);
}

static void copy(Coder& coder, SetattrArgs& args, nfs3_setattr_args& wire) {
  copy(coder, args.file, wire.file);
  copy(coder, args.changes, wire.changes);
  copy(coder, args.guard, wire.guard);
}

static void copy(Coder& coder, AccessArgs& args, nfs3_access_args& wire) {
  copy(coder, args.file, wire.file);
  copy(coder, args.wanted, wire.wanted);
}

static void copy(Coder& coder, WriteArgs& args, nfs3_write_args& wire) {
  copy(coder, args.file, wire.file);
  copy(coder, args.offset, wire.offset);
  copy_enum(coder, args.stability, wire.stability, Stability::file_sync);
  copy(coder, args.data, wire.data);
  if (coder.encoding()) wire.count = args.data.size();
  coder.require(wire.count == args.data.size());
}

static void copy(Coder& coder, CreateArgs& args, nfs3_create_args& wire) {
  copy(coder, args, wire.place);
  copy(coder, args.mode, wire.how.mode);
  if (args.mode == CreateMode::exclusive) return copy(coder, args.verifier, wire.how.nfs3_create_how_u.verifier);
  copy(coder, args.attributes, wire.how.nfs3_create_how_u.attributes);
}

static void copy(Coder& coder, CreateArgs& args, nfs3_mkdir_args& wire) {
  copy(coder, args, wire.place);
  copy(coder, args.attributes, wire.attributes);
}

static void copy(Coder& coder, CreateArgs& args, nfs3_symlink_args& wire) {
  copy(coder, args, wire.place);
  copy(coder, args.attributes, wire.attributes);
  copy(coder, args.target, wire.target);
}

static void copy(Coder& coder, CreateArgs& args, nfs3_mknod_args& wire) {
  copy(coder, args, wire.place);
  auto type = static_cast<uint32_t>(args.type);
  copy(coder, type, wire.what.type);
  auto& what = wire.what.nfs3_mknod_what_u;
  if (type == NF3BLK || type == NF3CHR) {
    copy(coder, args.attributes, what.special.attributes);
    copy(coder, args.device, what.special.device);
  } else if (type == NF3SOCK || type == NF3FIFO) {
    copy(coder, args.attributes, what.attributes);
  } else {
    return;
  }
  copy(coder, args.type, type);
}

static void copy(Coder& coder, RenameArgs& args, nfs3_rename_args& wire) {
  copy_place(coder, args.from_directory, args.from_name, wire.from);
  copy_place(coder, args.to_directory, args.to_name, wire.to);
}

static void copy(Coder& coder, LinkArgs& args, nfs3_link_args& wire) {
  copy(coder, args.file, wire.file);
  copy(coder, args, wire.place);
}

static void copy(Coder& coder, ReaddirArgs& args, OneOf<nfs3_readdir_args, nfs3_readdirplus_args> auto& wire) {
  copy(coder, args.directory, wire.directory);
  copy(coder, args.cookie, wire.cookie);
  copy(coder, args.verifier, wire.verifier);
  copy(coder, args.max_bytes, wire.max_bytes);
  if constexpr (requires { wire.max_name_bytes; }) wire.max_name_bytes = wire.max_bytes;
}

namespace nfs {
namespace {

// Arguments that hold what the procedure's number says.
std::optional<AnyArgs> blank_args(uint32_t procedure) {
  switch (procedure) {
    case NFS3_GETATTR: return GetattrArgs{};
    case NFS3_SETATTR: return SetattrArgs{};
    case NFS3_LOOKUP: return LookupArgs{};
    case NFS3_ACCESS: return AccessArgs{};
    case NFS3_READLINK: return ReadlinkArgs{};
    case NFS3_READ: return ReadArgs{};
    case NFS3_WRITE: return WriteArgs{};
    case NFS3_CREATE: return CreateArgs{.type = FileType::regular};
    case NFS3_MKDIR: return CreateArgs{.type = FileType::directory};
    case NFS3_SYMLINK: return CreateArgs{.type = FileType::symlink};
    case NFS3_MKNOD: return CreateArgs{.type = kNoType};
    case NFS3_REMOVE: return RemoveArgs{.is_directory = false};
    case NFS3_RMDIR: return RemoveArgs{.is_directory = true};
    case NFS3_RENAME: return RenameArgs{};
    case NFS3_LINK: return LinkArgs{};
    case NFS3_READDIR: return ReaddirArgs{.plus = false};
    case NFS3_READDIRPLUS: return ReaddirArgs{.plus = true};
    case NFS3_FSSTAT: return FsstatArgs{};
    case NFS3_FSINFO: return FsinfoArgs{};
    case NFS3_PATHCONF: return PathconfArgs{};
    case NFS3_COMMIT: return CommitArgs{};
    default: return std::nullopt;
  }
}

void code_args(Coder& coder, auto& args) {
  with_procedure(args, [&](uint32_t /*number*/, auto* routine, auto* /*for_results*/) { coder.code(routine, args); });
}

}  // namespace

std::string_view procedure_name(uint32_t procedure) {
  constexpr std::array<std::string_view, kProcedures> kNames{
      "NULL",    "GETATTR",     "SETATTR", "LOOKUP", "ACCESS",   "READLINK", "READ",   "WRITE",
      "CREATE",  "MKDIR",       "SYMLINK", "MKNOD",  "REMOVE",   "RMDIR",    "RENAME", "LINK",
      "READDIR", "READDIRPLUS", "FSSTAT",  "FSINFO", "PATHCONF", "COMMIT"};
  return procedure < kProcedures ? kNames.at(procedure) : "unknown";
}

template <class Args>
uint32_t procedure_of(const Args& args) {
  uint32_t procedure = 0;
  with_procedure(args, [&](uint32_t number, auto* /*for_args*/, auto* /*for_results*/) { procedure = number; });
  return procedure;
}

template <class Args>
void encode_args(Encoder& out, const Args& args) {
  Coder coder(out);
  code_args(coder, for_encoding(args));
}

std::optional<AnyArgs> decode_args(Decoder& in, uint32_t procedure) {
  std::optional<AnyArgs> args = blank_args(procedure);
  Coder coder(in);
  if (args) std::visit([&](auto& each) { code_args(coder, each); }, *args);
  if (!coder.ok()) args.reset();
  return args;
}

#define TAILORFS_INSTANTIATE_ARGS(Args)        \
  template uint32_t procedure_of(const Args&); \
  template void encode_args(Encoder&, const Args&);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE_ARGS)

}  // namespace nfs
}  // namespace tailorfs
