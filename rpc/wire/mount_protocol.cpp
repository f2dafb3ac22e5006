#include "rpc/nfs/mount_protocol.h"

#include <fmt/format.h>
#include <mount3.h>

#include <cerrno>
#include <charconv>
#include <filesystem>

#include "rpc/wire/coder.h"

namespace tailorfs::mount {
namespace {

constexpr u_int kAuthSys = 1;
constexpr size_t kMaxPath = 1024;

void describe_path(Coder& coder, std::string& path) {
  coder.code(&xdr_mount_path, [&](auto& wire) { coder.copy(path, wire.mount_path_len, wire.mount_path_val); });
}

void describe_result(Coder& coder, Status& status, Handle& root) {
  u_int flavor = kAuthSys;
  coder.code(&xdr_mount_result, [&](auto& wire) {
    coder.copy(status, wire.status);
    if (status != Status::ok) return;
    mount_granted& granted = wire.mount_result_u.granted;
    coder.copy(root, granted.handle.handle_len, granted.handle.handle_val);
    if (coder.encoding()) granted.flavors = {1, &flavor};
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
  for (const uint32_t rpcbind_version : {4, 3}) {
    std::string netid = "tcp6";
    Encoder out;
    Coder query(out);
    query.code(&xdr_rpcbind_address_query, [&](auto& wire) {
      wire = {program, version};
      query.copy(netid, wire.netid.rpcbind_text_len, wire.netid.rpcbind_text_val);
    });
    const CallHeader header{RPCBIND_PROGRAM, rpcbind_version, RPCBIND_GETADDR};
    const Result<Bytes> results = co_await rpcbind.call(header, out.finish());
    if (!results) continue;
    Decoder in(*results);
    Coder answer(in);
    std::string address;
    answer.code(&xdr_rpcbind_text,
                [&](auto& wire) { answer.copy(address, wire.rpcbind_text_len, wire.rpcbind_text_val); });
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
  Coder(out).code(&xdr_rpcbind_query, [&](auto& wire) { wire = {program, version, IPPROTO_TCP, 0}; });
  const CallHeader header{RPCBIND_PROGRAM, RPCBIND_VERSION, RPCBIND_GETPORT};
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
  Coder request(out);
  describe_path(request, path);
  const CallHeader header{kProgram, kVersion, MOUNTPROC3_MNT, credential};
  const Result<Bytes> results = co_await daemon.call(header, out.finish());
  if (!results) co_return results.error();

  Decoder in(*results);
  Coder result(in);
  Status status = Status::ok;
  Handle root;
  describe_result(result, status, root);
  if (!in.ok()) co_return Error{EPROTO, "the mount daemon's answer cannot be read"};
  if (status != Status::ok) co_return system_error("cannot mount " + path, to_errno(status));
  co_return root;
}

Task<Answer> answer(Call call, std::string export_path, FileSystem& files) {
  if (call.version != kVersion) co_return Answer::refuse(Refusal::no_such_version, kVersion);
  Encoder out;
  Coder results(out);
  switch (call.procedure) {
    case MOUNTPROC3_NULL:
    case MOUNTPROC3_UMNT:
    case MOUNTPROC3_UMNTALL: break;
    case MOUNTPROC3_DUMP: {
      bool any = false;  // The list of mounts is only advice, and we keep none.
      results.number(any);
      break;
    }
    case MOUNTPROC3_EXPORT:
      results.code(&xdr_mount_only_export, [&](auto& wire) {
        wire.present = TRUE;
        results.copy(export_path, wire.path.mount_path_len, wire.path.mount_path_val);
      });
      break;
    case MOUNTPROC3_MNT: {
      Decoder in(call.arguments);
      Coder arguments(in);
      std::string path;
      describe_path(arguments, path);
      if (!in.ok()) co_return Answer::refuse(Refusal::garbage_arguments);
      const Caller caller{call.credential.value_or(Credential())};
      LookupReply found = co_await resolve(files, caller, export_path, path);
      describe_result(results, found.status, found.file);
      break;
    }
    default: co_return Answer::refuse(Refusal::no_such_procedure);
  }
  co_return Answer{out.finish()};
}

}  // namespace tailorfs::mount
