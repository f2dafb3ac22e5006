// The arguments of NFSv3's procedures.
#include <array>

#include "rpc/fs/walk.h"
#include "rpc/nfs/nfs_codec.h"
#include "rpc/wire/nfs_values.h"

namespace tailorfs::nfs {
namespace {

// What MKNOD of a type that it cannot make decodes to.
constexpr FileType kNoType{};

template <OneOf<GetattrArgs, ReadlinkArgs, FsstatArgs, FsinfoArgs, PathconfArgs> Args>
void describe(Coder& coder, Args& args) {
  code(coder, args.file);
}

template <OneOf<LookupArgs, RemoveArgs> Args>
void describe(Coder& coder, Args& args) {
  code(coder, args.directory, args.name);
}

template <OneOf<ReadArgs, CommitArgs> Args>
void describe(Coder& coder, Args& args) {
  coder.code(&xdr_nfs3_range, [&](auto& wire) {
    copy(coder, args.file, wire.file);
    coder.copy(args.offset, wire.offset);
    coder.copy(args.count, wire.count);
  });
}

void describe(Coder& coder, SetattrArgs& args) {
  coder.code(&xdr_nfs3_setattr_args, [&](auto& wire) {
    copy(coder, args.file, wire.file);
    copy(coder, args.changes, wire.changes);
    if (coder.present(args.guard, wire.guard.present)) copy(coder, *args.guard, wire.guard.nfs3_maybe_time_u.value);
  });
}

void describe(Coder& coder, AccessArgs& args) {
  code(coder, args.file);
  coder.number(args.wanted);
}

void describe(Coder& coder, WriteArgs& args) {
  auto length = static_cast<uint32_t>(args.data.size());
  coder.code(&xdr_nfs3_write_args, [&](auto& wire) {
    copy(coder, args.file, wire.range.file);
    coder.copy(args.offset, wire.range.offset);
    coder.copy(length, wire.range.count);
    coder.copy_enum(args.stability, wire.stability, Stability::file_sync);
    coder.copy(length, wire.length);
    coder.require(wire.range.count == wire.length && length <= kMaxTransfer);
  });
  coder.data(args.data, length);
}

void describe_mknod(Coder& coder, CreateArgs& args) {
  auto type = static_cast<uint32_t>(args.type);
  coder.number(type);
  args.type = type <= static_cast<uint32_t>(FileType::fifo) ? static_cast<FileType>(type) : kNoType;
  if (args.type == FileType::block_device || args.type == FileType::character_device) {
    code(coder, args.attributes);
    code(coder, args.device);
  } else if (args.type == FileType::socket || args.type == FileType::fifo) {
    code(coder, args.attributes);
  } else {
    args.type = kNoType;
  }
}

void describe(Coder& coder, CreateArgs& args) {
  code(coder, args.directory, args.name);
  switch (args.type) {
    case FileType::regular:
      return coder.code(&xdr_nfs3_create_how, [&](auto& wire) {
        coder.copy(args.mode, wire.mode);
        if (args.mode == CreateMode::exclusive) return coder.copy(args.verifier, wire.nfs3_create_how_u.verifier);
        copy(coder, args.attributes, wire.nfs3_create_how_u.attributes);
      });
    case FileType::directory: return code(coder, args.attributes);
    case FileType::symlink: code(coder, args.attributes); return code(coder, args.target);
    default: return describe_mknod(coder, args);
  }
}

void describe(Coder& coder, RenameArgs& args) {
  code(coder, args.from_directory, args.from_name);
  code(coder, args.to_directory, args.to_name);
}

void describe(Coder& coder, LinkArgs& args) {
  code(coder, args.file);
  code(coder, args.directory, args.name);
}

void describe(Coder& coder, ReaddirArgs& args) {
  coder.code(&xdr_nfs3_readdir_args, [&](auto& wire) {
    copy(coder, args.directory, wire.directory);
    coder.copy(args.cookie, wire.cookie);
    coder.copy(args.verifier, wire.verifier);
    coder.copy(args.max_bytes, wire.count);
  });
  if (args.plus) coder.number(args.max_bytes);
}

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

uint32_t number(const GetattrArgs& /*args*/) { return NFS3_GETATTR; }
uint32_t number(const SetattrArgs& /*args*/) { return NFS3_SETATTR; }
uint32_t number(const LookupArgs& /*args*/) { return NFS3_LOOKUP; }
uint32_t number(const AccessArgs& /*args*/) { return NFS3_ACCESS; }
uint32_t number(const ReadlinkArgs& /*args*/) { return NFS3_READLINK; }
uint32_t number(const ReadArgs& /*args*/) { return NFS3_READ; }
uint32_t number(const WriteArgs& /*args*/) { return NFS3_WRITE; }
uint32_t number(const RemoveArgs& args) { return args.is_directory ? NFS3_RMDIR : NFS3_REMOVE; }
uint32_t number(const RenameArgs& /*args*/) { return NFS3_RENAME; }
uint32_t number(const LinkArgs& /*args*/) { return NFS3_LINK; }
uint32_t number(const ReaddirArgs& args) { return args.plus ? NFS3_READDIRPLUS : NFS3_READDIR; }
uint32_t number(const FsstatArgs& /*args*/) { return NFS3_FSSTAT; }
uint32_t number(const FsinfoArgs& /*args*/) { return NFS3_FSINFO; }
uint32_t number(const PathconfArgs& /*args*/) { return NFS3_PATHCONF; }
uint32_t number(const CommitArgs& /*args*/) { return NFS3_COMMIT; }
uint32_t number(const CreateArgs& args) {
  switch (args.type) {
    case FileType::regular: return NFS3_CREATE;
    case FileType::directory: return NFS3_MKDIR;
    case FileType::symlink: return NFS3_SYMLINK;
    default: return NFS3_MKNOD;
  }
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
  return number(args);
}

template <class Args>
void encode_args(Encoder& out, const Args& args) {
  Coder coder(out);
  describe(coder, for_encoding(args));
}

std::optional<AnyArgs> decode_args(Decoder& in, uint32_t procedure) {
  std::optional<AnyArgs> args = blank_args(procedure);
  Coder coder(in);
  if (args) std::visit([&](auto& each) { describe(coder, each); }, *args);
  if (!coder.ok()) args.reset();
  return args;
}

#define TAILORFS_INSTANTIATE_ARGS(Args)        \
  template uint32_t procedure_of(const Args&); \
  template void encode_args(Encoder&, const Args&);
TAILORFS_OPERATIONS(TAILORFS_INSTANTIATE_ARGS)

}  // namespace tailorfs::nfs
