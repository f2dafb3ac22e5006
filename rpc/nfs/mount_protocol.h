#pragma once

#include <string>

#include "rpc/fs/file_system.h"
#include "rpc/transport/channel.h"

// MOUNT version 3 (RFC 1813, appendix I), and the rpcbind calls that find it (RFC 1833).
namespace tailorfs::mount {

constexpr uint32_t kProgram = 100005;
constexpr uint32_t kVersion = 3;
constexpr uint16_t kRpcbindPort = 111;

// Asks rpcbind for a program's TCP port, for the version of IP that `rpcbind` is reached by. Fails with ENOENT if the
// program is not registered.
Task<Result<uint16_t>> find_port(Channel& rpcbind, uint32_t program, uint32_t version);

// Asks a mount daemon for the handle of `path`. The error's code tells a refusal (EACCES, ENOENT and so on) from a
// broken connection (ECONNRESET).
Task<Result<Handle>> request_root(Channel& daemon, Credential credential, std::string path);

// Answers a MOUNT call for a server with one export. Folders below the export can be mounted too.
Task<Answer> answer(Call call, std::string export_path, FileSystem& files);

}  // namespace tailorfs::mount
