#pragma once

#include "rpc/link/link.h"
#include "rpc/nfs/nfs_codec.h"

// The link's messages on the wire. Their members are fixed for good, since many of them also stand in the middle of
// bulk replies. What a later release adds goes after the whole message: see wire/extensions.h.
namespace tailorfs::link {

// An NFSv3 operation, a replay or a bulk call: a call that is made for a user, and whose reply describes files.
template <class Args>
concept Operation = std::derived_from<typename Args::Reply, Reply>;

template <class Args>
uint32_t procedure_of(const Args& args) {
  if constexpr (requires { Args::kProcedure; }) {
    return Args::kProcedure;
  } else {
    return nfs::procedure_of(args);
  }
}

// Comes before the arguments of an Operation. The credential travels in the RPC header.
void encode_caller(Encoder& out, const Caller& caller);
Caller decode_caller(Decoder& in);

template <class Args>
void encode_args(Encoder& out, const Args& args);
// For the link's own messages. NFSv3's arguments are read by nfs::decode_args.
template <class Args>
Args decode_args(Decoder& in);
// Reads what the link adds to NFSv3's arguments.
void decode_additions(Decoder& in, nfs::AnyArgs& args);

template <class Args>
void encode_reply(Encoder& out, const Args& args, const typename Args::Reply& reply);
template <class Args>
typename Args::Reply decode_reply(Decoder& in, const Args& args);

}  // namespace tailorfs::link
