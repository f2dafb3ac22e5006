#pragma once

#include "common/net/network.h"
#include "rpc/nfs/nfs_codec.h"
#include "rpc/transport/message.h"

namespace tailorfs::sim {

// Sends one call on a connection of its own, and gives the results.
Task<Bytes> exchange_record(Network& network, Address server, Payload call);

// What the kernel's NFS client does for one call. A resend has the same `xid`.
template <class Args>
Task<typename Args::Reply> call_over_nfs(Network& network, Address server, uint32_t xid, Credential credential,
                                         Args args) {
  Encoder out;
  nfs::encode_args(out, args);
  const CallHeader header{nfs::kProgram, nfs::kVersion, nfs::procedure_of(args), credential};
  Decoder in(co_await exchange_record(network, server, encode_call(xid, header, out.finish())));
  const typename Args::Reply reply = nfs::decode_reply(in, args);
  check(in.ok(), "the NFS front's reply is well-formed");
  co_return reply;
}

}  // namespace tailorfs::sim
