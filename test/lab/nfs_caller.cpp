#include "test/lab/nfs_caller.h"

#include <cstring>

namespace tailorfs::lab {
namespace {

// These point into their arguments, which libnfs wants writable.
nfs_fh3 wire(FileHandle& handle) { return {{static_cast<u_int>(handle.size()), handle.data()}}; }
diropargs3 wire(FileHandle& folder, std::string& name) { return {wire(folder), name.data()}; }

FileHandle plain(const nfs_fh3& handle) { return {handle.data.data_val, handle.data.data_len}; }
FileHandle plain(const post_op_fh3& maybe) { return maybe.handle_follows ? plain(maybe.post_op_fh3_u.handle) : ""; }
fattr3 plain(const post_op_attr& maybe) { return maybe.attributes_follow ? maybe.post_op_attr_u.attributes : fattr3{}; }

template <class Results, class Arguments, class Receive>
void call(RpcConnection& connection, int (*send)(rpc_context*, rpc_cb, Arguments*, void*), Arguments arguments,
          Receive receive) {
  connection.call([&](rpc_context* context, rpc_cb callback,
                      void* pending) { return send(context, callback, &arguments, pending); },
                  [&](const void* results) { receive(*static_cast<const Results*>(results)); });
}

// `take` copies the results of a call that succeeded into the reply.
template <class Results, class Arguments, class Take>
NfsReply reply_to(RpcConnection& connection, int (*send)(rpc_context*, rpc_cb, Arguments*, void*), Arguments arguments,
                  Take take) {
  NfsReply reply;
  call<Results>(connection, send, arguments, [&](const Results& results) {
    const auto& [status, cases] = results;
    reply.status = status;
    if (status == NFS3_OK) take(cases.resok, reply);
  });
  return reply;
}

// For results that hold no pointers.
template <class Results, class Arguments>
Results results_of(RpcConnection& connection, int (*send)(rpc_context*, rpc_cb, Arguments*, void*),
                   Arguments arguments) {
  Results copy = {};
  call<Results>(connection, send, arguments, [&](const Results& results) { copy = results; });
  return copy;
}

constexpr auto take_new_object = [](const auto& ok, NfsReply& reply) {
  reply.handle = plain(ok.obj);
  reply.attributes = plain(ok.obj_attributes);
  reply.change = ok.dir_wcc;
};

constexpr auto take_folder_change = [](const auto& ok, NfsReply& reply) { reply.change = ok.dir_wcc; };

void take_file_change(const wcc_data& change, NfsReply& reply) {
  reply.change = change;
  reply.attributes = plain(change.after);
}

ListedEntry plain(const entry3& entry) { return {entry.name, entry.fileid, entry.cookie}; }
ListedEntry plain(const entryplus3& entry) {
  return {entry.name, entry.fileid, entry.cookie, plain(entry.name_handle), plain(entry.name_attributes)};
}

constexpr auto take_listing = [](const auto& ok, NfsReply& reply) {
  reply.attributes = plain(ok.dir_attributes);
  reply.verifier.assign(ok.cookieverf, sizeof(ok.cookieverf));
  reply.eof = ok.reply.eof;
  for (const auto* entry = ok.reply.entries; entry != nullptr; entry = entry->nextentry) {
    reply.entries.push_back(plain(*entry));
  }
};

}  // namespace

sattr3 with_mode(uint32_t mode) { return {.mode = {1, {mode}}}; }

sattr3 with_size(uint64_t size) { return {.size = {1, {size}}}; }

NfsCaller::NfsCaller(const Endpoint& endpoint, uid_t user) : connection_(endpoint.nfs_port, user) {
  const auto mounted = MountCaller(endpoint.mount_port).mount(endpoint.path);
  if (mounted.status != 0) fail(fmt::format("mounting {} gives status {}", endpoint.url(), mounted.status));
  root_ = mounted.root;
}

void NfsCaller::null() {
  connection_.call(rpc_nfs3_null_async, [](const void*) {});
}

NfsReply NfsCaller::getattr(FileHandle object) {
  return reply_to<GETATTR3res>(connection_, rpc_nfs3_getattr_async, {wire(object)},
                               [](const auto& ok, NfsReply& reply) { reply.attributes = ok.obj_attributes; });
}

NfsReply NfsCaller::setattr(FileHandle object, sattr3 attributes, std::optional<nfstime3> guard) {
  return reply_to<SETATTR3res>(connection_, rpc_nfs3_setattr_async,
                               {wire(object), attributes, {guard.has_value(), {guard.value_or(nfstime3{})}}},
                               [](const auto& ok, NfsReply& reply) { take_file_change(ok.obj_wcc, reply); });
}

NfsReply NfsCaller::lookup(FileHandle folder, std::string name) {
  const auto take = [](const auto& ok, NfsReply& reply) {
    reply.handle = plain(ok.object);
    reply.attributes = plain(ok.obj_attributes);
  };
  return reply_to<LOOKUP3res>(connection_, rpc_nfs3_lookup_async, {wire(folder, name)}, take);
}

NfsReply NfsCaller::access(FileHandle object, uint32_t wanted) {
  return reply_to<ACCESS3res>(connection_, rpc_nfs3_access_async, {wire(object), wanted},
                              [](const auto& ok, NfsReply& reply) { reply.count = ok.access; });
}

NfsReply NfsCaller::readlink(FileHandle link) {
  return reply_to<READLINK3res>(connection_, rpc_nfs3_readlink_async, {wire(link)},
                                [](const auto& ok, NfsReply& reply) { reply.data = ok.data; });
}

NfsReply NfsCaller::read(FileHandle file, uint64_t offset, uint32_t count) {
  const auto take = [](const auto& ok, NfsReply& reply) {
    reply.attributes = plain(ok.file_attributes);
    reply.data.assign(ok.data.data_val, ok.data.data_len);
    reply.eof = ok.eof;
  };
  return reply_to<READ3res>(connection_, rpc_nfs3_read_async, {wire(file), offset, count}, take);
}

NfsReply NfsCaller::write(FileHandle file, uint64_t offset, std::string data, stable_how stable) {
  const auto take = [](const auto& ok, NfsReply& reply) {
    take_file_change(ok.file_wcc, reply);
    reply.count = ok.count;
    reply.committed = ok.committed;
    reply.verifier.assign(ok.verf, sizeof(ok.verf));
  };
  const auto size = static_cast<uint32_t>(data.size());
  return reply_to<WRITE3res>(connection_, rpc_nfs3_write_async, {wire(file), offset, size, stable, {size, data.data()}},
                             take);
}

NfsReply NfsCaller::create(FileHandle folder, std::string name, createmode3 how, sattr3 attributes) {
  return reply_to<CREATE3res>(connection_, rpc_nfs3_create_async, {wire(folder, name), {how, {attributes}}},
                              take_new_object);
}

NfsReply NfsCaller::create_exclusive(FileHandle folder, std::string name, uint64_t verifier) {
  CREATE3args arguments = {wire(folder, name), {EXCLUSIVE}};
  std::memcpy(arguments.how.createhow3_u.verf, &verifier, sizeof(verifier));
  return reply_to<CREATE3res>(connection_, rpc_nfs3_create_async, arguments, take_new_object);
}

NfsReply NfsCaller::mkdir(FileHandle folder, std::string name, uint32_t mode) {
  return reply_to<MKDIR3res>(connection_, rpc_nfs3_mkdir_async, {wire(folder, name), with_mode(mode)}, take_new_object);
}

NfsReply NfsCaller::symlink(FileHandle folder, std::string name, std::string target) {
  return reply_to<SYMLINK3res>(connection_, rpc_nfs3_symlink_async,
                               {wire(folder, name), {with_mode(0777), target.data()}}, take_new_object);
}

NfsReply NfsCaller::mknod(FileHandle folder, std::string name, ftype3 type) {
  return reply_to<MKNOD3res>(connection_, rpc_nfs3_mknod_async,
                             {wire(folder, name), {type, {.pipe_attributes = with_mode(0644)}}}, take_new_object);
}

NfsReply NfsCaller::remove(FileHandle folder, std::string name) {
  return reply_to<REMOVE3res>(connection_, rpc_nfs3_remove_async, {wire(folder, name)}, take_folder_change);
}

NfsReply NfsCaller::rmdir(FileHandle folder, std::string name) {
  return reply_to<RMDIR3res>(connection_, rpc_nfs3_rmdir_async, {wire(folder, name)}, take_folder_change);
}

NfsReply NfsCaller::rename(FileHandle from_folder, std::string from, FileHandle to_folder, std::string to) {
  return reply_to<RENAME3res>(connection_, rpc_nfs3_rename_async, {wire(from_folder, from), wire(to_folder, to)},
                              [](const auto& ok, NfsReply& reply) { reply.change = ok.todir_wcc; });
}

NfsReply NfsCaller::link(FileHandle file, FileHandle folder, std::string name) {
  const auto take = [](const auto& ok, NfsReply& reply) {
    reply.attributes = plain(ok.file_attributes);
    reply.change = ok.linkdir_wcc;
  };
  return reply_to<LINK3res>(connection_, rpc_nfs3_link_async, {wire(file), wire(folder, name)}, take);
}

NfsReply NfsCaller::readdir(FileHandle folder, uint64_t cookie, uint32_t size, std::string_view verifier) {
  READDIR3args arguments = {wire(folder), cookie, {}, size};
  verifier.copy(arguments.cookieverf, sizeof(arguments.cookieverf));
  return reply_to<READDIR3res>(connection_, rpc_nfs3_readdir_async, arguments, take_listing);
}

NfsReply NfsCaller::readdirplus(FileHandle folder, uint64_t cookie, uint32_t size, std::string_view verifier) {
  READDIRPLUS3args arguments = {wire(folder), cookie, {}, size, size};
  verifier.copy(arguments.cookieverf, sizeof(arguments.cookieverf));
  return reply_to<READDIRPLUS3res>(connection_, rpc_nfs3_readdirplus_async, arguments, take_listing);
}

FSSTAT3res NfsCaller::fsstat(FileHandle object) {
  return results_of<FSSTAT3res>(connection_, rpc_nfs3_fsstat_async, {wire(object)});
}

FSINFO3res NfsCaller::fsinfo(FileHandle object) {
  return results_of<FSINFO3res>(connection_, rpc_nfs3_fsinfo_async, {wire(object)});
}

PATHCONF3res NfsCaller::pathconf(FileHandle object) {
  return results_of<PATHCONF3res>(connection_, rpc_nfs3_pathconf_async, {wire(object)});
}

NfsReply NfsCaller::commit(FileHandle file) {
  const auto take = [](const auto& ok, NfsReply& reply) {
    take_file_change(ok.file_wcc, reply);
    reply.verifier.assign(ok.verf, sizeof(ok.verf));
  };
  return reply_to<COMMIT3res>(connection_, rpc_nfs3_commit_async, {wire(file), 0, 0}, take);
}

}  // namespace tailorfs::lab
