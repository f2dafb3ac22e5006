#pragma once

#include <cstdint>
#include <optional>
#include <string_view>
#include <variant>

#include "rpc/fs/operations.h"
#include "rpc/transport/xdr.h"

// NFSv3 on the wire (RFC 1813). The templates exist for every operation's Args.
namespace tailorfs::nfs {

constexpr uint32_t kProgram = 100003;
constexpr uint32_t kVersion = 3;
constexpr uint32_t kProcedures = 22;  // Including NULL, which is number 0.

using AnyArgs =
    std::variant<GetattrArgs, SetattrArgs, LookupArgs, AccessArgs, ReadlinkArgs, ReadArgs, WriteArgs, CreateArgs,
                 RemoveArgs, RenameArgs, LinkArgs, ReaddirArgs, FsstatArgs, FsinfoArgs, PathconfArgs, CommitArgs>;

// "GETATTR" and so on.
std::string_view procedure_name(uint32_t procedure);

template <class Args>
uint32_t procedure_of(const Args& args);

template <class Args>
void encode_args(Encoder& out, const Args& args);
// Nothing for NULL, an unknown procedure or bad input.
std::optional<AnyArgs> decode_args(Decoder& in, uint32_t procedure);

template <class Args>
void encode_reply(Encoder& out, const Args& args, const typename Args::Reply& reply);
// Check `in.ok()` afterwards.
template <class Args>
typename Args::Reply decode_reply(Decoder& in, const Args& args);

}  // namespace tailorfs::nfs
