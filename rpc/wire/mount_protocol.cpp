#include "rpc/nfs/mount_protocol.h"

#include <fmt/format.h>
#include <mount3.h>

#include <cerrno>
#include <charconv>
#include <filesystem>

#include "rpc/wire/nfs_values.h"

namespace tailorfs::mount {
namespace {

constexpr u_int kAuthSys = 1;
constexpr size_t kMaxPath = 1024;

void code_result(Coder& coder, Status& status, Handle& root) {
  u_int flavor = kAuthSys;
  coder.code_with(&xdr_mount_result, [&](mount_result& wire) {
    copy(coder, status, wire.status);
    if (status != Status::ok) return;
    copy(coder, root, wire.mount_result_u.granted.root);
    if (coder.encoding()) wire.mount_result_u.granted.flavors = {1, &flavor};
  });
}

Task<LookupReply> resolve(FileSystem& files, Caller caller, std::string export_path, std::string path) {
  if (!(path + "/").starts_with(export_path + "/")) co_return failure<LookupReply>(Status::no_entry);
  LookupReply found;
  found.file = co_await files.root();
  for (const auto& name : std::filesystem::path(path.substr(export_path.size())).relative_path()) {
    if (name.empty()) continue;
    const LookupArgs step{found.file, name};
    found = co_await files.call(caller, step);
    if (found.attributes && found.attributes->type != FileType::directory) found.status = Status::not_directory;
    if (!found.ok()) break;
  }
  co_return found;
}

// A universal address ends with the two bytes of the port: "::1.8.1" has 2049. Zero if it does not.
uint16_t port_in_address(std::string_view address) {
  unsigned port = 0;
  for (const unsigned shift : {0, 8}) {
    const size_t dot = address.rfind('.');
    if (dot == std::string_view::npos) return 0;
    uint8_t byte = 0;
    const auto [end, failure] = std::from_chars(address.begin() + dot + 1, address.end(), byte);
    if (failure != std::errc() || end != address.end()) return 0;
    port |= unsigned{byte} << shift;
    address = address.substr(0, dot);
  }
  return port;
}

// Zero if rpcbind knows none, or is too old to be asked.
Task<uint16_t> find_ipv6_port(Channel& rpcbind, uint32_t program, uint32_t version) {
  for (const uint32_t rpcbind_version : {RPCBIND_VERSION_4, RPCBIND_VERSION_3}) {
    std::string netid = "tcp6";
    Encoder out;
    Coder query(out);
    query.code_with(&xdr_rpcbind_address_query, [&](auto& wire) {
      wire = {program, version};
      copy(query, netid, wire.netid);
    });
    const CallHeader header{RPCBIND_PROGRAM, rpcbind_version, RPCBIND_GETADDR};
    const Result<Bytes> results = co_await rpcbind.call(header, out.finish());
    if (!results) continue;
    Decoder in(*results);
    std::string address;
    Coder(in).code(&xdr_rpcbind_text, address);
    co_return port_in_address(address);
  }
  co_return 0;
}

}  // namespace

Task<Result<uint16_t>> find_port(Channel& rpcbind, uint32_t program, uint32_t version) {
  // Version 2 knows only the ports for IPv4. They are the last resort, since some servers use them for both.
  if (rpcbind.stream().remote_address().host.find(':') != std::string::npos) {
    if (const uint16_t port = co_await find_ipv6_port(rpcbind, program, version); port != 0) co_return port;
  }
  Encoder out;
  Coder(out).code_with(&xdr_rpcbind_query, [&](auto& wire) { wire = {program, version, IPPROTO_TCP, 0}; });
  const CallHeader header{RPCBIND_PROGRAM, RPCBIND_VERSION_2, RPCBIND_GETPORT};
  const Result<Bytes> results = co_await rpcbind.call(header, out.finish());
  if (!results) co_return results.error();
  Decoder in(*results);
  uint16_t port = 0;
  Coder(in).number(port);
  if (port == 0) co_return Error{ENOENT, fmt::format("rpcbind knows no version {} of program {}", version, program)};
  co_return port;
}

Task<Result<Handle>> request_root(Channel& daemon, Credential credential, std::string path) {
  if (path.size() > kMaxPath) co_return system_error("cannot mount " + path, ENAMETOOLONG);
  Encoder out;
  Coder(out).code(&xdr_mount_path, path);
  const CallHeader header{kProgram, kVersion, MOUNT_MNT, credential};
  const Result<Bytes> results = co_await daemon.call(header, out.finish());
  if (!results) co_return results.error();

  Decoder in(*results);
  Coder result(in);
  Status status = Status::ok;
  Handle root;
  code_result(result, status, root);
  if (!in.ok()) co_return Error{EPROTO, "the mount daemon's answer cannot be read"};
  if (status != Status::ok) co_return system_error("cannot mount " + path, to_errno(status));
  co_return root;
}

Task<Answer> answer(Call call, std::string export_path, FileSystem& files) {
  if (call.version != kVersion) co_return Answer::refuse(Refusal::no_such_version, kVersion);
  Encoder out;
  Coder results(out);
  switch (call.procedure) {
    case MOUNT_NULL:
    case MOUNT_UMNT:
    case MOUNT_UMNTALL: break;
    case MOUNT_DUMP:  // The list of mounts is only advice, and we keep none.
      results.code_with(&xdr_mount_entries, [](mount_entries& /*none*/) {});
      break;
    case MOUNT_EXPORT:
      results.code_with(&xdr_mount_exports, [&](mount_exports& wire) {
        wire = results.make<mount_export>();
        copy(results, export_path, wire->path);
      });
      break;
    case MOUNT_MNT: {
      Decoder in(call.arguments);
      std::string path;
      Coder(in).code(&xdr_mount_path, path);
      if (!in.ok()) co_return Answer::refuse(Refusal::garbage_arguments);
      const Caller caller{call.credential.value_or(Credential())};
      LookupReply found = co_await resolve(files, caller, export_path, path);
      code_result(results, found.status, found.file);
      break;
    }
    default: co_return Answer::refuse(Refusal::no_such_procedure);
  }
  co_return Answer{out.finish()};
}

}  // namespace tailorfs::mount
