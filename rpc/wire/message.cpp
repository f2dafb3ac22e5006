#include "rpc/transport/message.h"

#include <rpc2.h>

#include <array>
#include <cerrno>

#include "rpc/wire/coder.h"

namespace tailorfs {
namespace {

static_assert(static_cast<int>(Refusal::no_such_version) == RPC2_PROG_MISMATCH &&
                  static_cast<int>(Refusal::system_error) == RPC2_SYSTEM_ERR,
              "the first refusals are numbered as on the wire");

void describe_start(Coder& coder, uint32_t& xid, uint32_t& direction) {
  coder.code_with(&xdr_rpc2_start, [&](auto& wire) {
    copy(coder, xid, wire.xid);
    copy(coder, direction, wire.direction);
  });
}

void describe(Coder& coder, Credential& credential) {
  std::string machine = "tailorfs";
  coder.code_with(&xdr_rpc2_auth_sys, [&](auto& wire) {
    copy(coder, machine, wire.machine);
    copy(coder, credential.uid, wire.uid);
    copy(coder, credential.gid, wire.gid);
    copy_groups(coder, credential, wire.groups);
  });
}

struct Envelope {
  uint32_t rpc_version = RPC2_VERSION;
  uint32_t flavor = RPC2_AUTH_NONE;
  std::string credential;
};

void describe(Coder& coder, CallHeader& header, Envelope& envelope) {
  coder.code_with(&xdr_rpc2_call, [&](auto& wire) {
    copy(coder, envelope.rpc_version, wire.rpc_version);
    copy(coder, header.program, wire.prog);
    copy(coder, header.version, wire.vers);
    copy(coder, header.procedure, wire.proc);
    copy(coder, envelope.flavor, wire.credential.flavor);
    copy(coder, envelope.credential, wire.credential.body);
  });
}

rpc2_reply reply_for(const Answer& answer) {
  rpc2_reply reply{};
  if (answer.refusal == Refusal::wrong_rpc_version) {
    reply.status = RPC2_DENIED;
    reply.rpc2_reply_u.denied = {RPC2_RPC_MISMATCH, {.supported = {RPC2_VERSION, RPC2_VERSION}}};
  } else if (answer.refusal == Refusal::bad_credential) {
    reply.status = RPC2_DENIED;
    reply.rpc2_reply_u.denied = {RPC2_AUTH_ERROR, {.why = RPC2_AUTH_BADCRED}};
  } else {
    const rpc2_range supported{answer.supported_version, answer.supported_version};
    reply.rpc2_reply_u.accepted.outcome = {static_cast<u_int>(answer.refusal), {supported}};
  }
  return reply;
}

Refusal refusal_in(const rpc2_reply& reply) {
  if (reply.status == RPC2_DENIED) {
    return reply.rpc2_reply_u.denied.status == RPC2_AUTH_ERROR ? Refusal::bad_credential : Refusal::wrong_rpc_version;
  }
  return static_cast<Refusal>(std::min<u_int>(reply.rpc2_reply_u.accepted.outcome.status, RPC2_SYSTEM_ERR));
}

Payload prefixed(Encoder& envelope, Payload body) {
  body.insert(body.begin(), flatten(envelope.finish()));
  return body;
}

std::variant<NotRpc, Call, RefusedCall, ReceivedAnswer> decode_call(uint32_t xid, Decoder& in) {
  Call call;
  Envelope envelope;
  {
    Coder coder(in);
    describe(coder, call, envelope);
  }
  if (!in.ok()) return NotRpc{};
  if (envelope.rpc_version != RPC2_VERSION) return RefusedCall{xid, Refusal::wrong_rpc_version};
  if (envelope.flavor != RPC2_AUTH_NONE) {
    Decoder body{Bytes(std::move(envelope.credential))};
    Coder coder(body);
    describe(coder, call.credential.emplace());
    if (envelope.flavor != RPC2_AUTH_SYS || !coder.ok()) return RefusedCall{xid, Refusal::bad_credential};
  }
  call.xid = xid;
  call.arguments = in.rest();
  return call;
}

}  // namespace

Error refusal_error(Refusal refusal) {
  constexpr std::array kReasons{"no reason",
                                "it does not serve that program",
                                "it serves another version of the protocol",
                                "it does not know the procedure",
                                "it cannot read the arguments",
                                "it met an internal error",
                                "it speaks another version of RPC",
                                "it does not accept the credential"};
  return {refusal == Refusal::bad_credential ? EACCES : EPROTO,
          std::string("the call was refused: ") + kReasons.at(static_cast<size_t>(refusal))};
}

Payload encode_call(uint32_t xid, const CallHeader& header, Payload arguments) {
  Envelope envelope;
  if (header.credential) {
    Encoder body;
    Coder coder(body);
    describe(coder, for_encoding(*header.credential));
    envelope.flavor = RPC2_AUTH_SYS;
    envelope.credential = flatten(body.finish()).view();
  }
  Encoder out;
  Coder coder(out);
  uint32_t direction = RPC2_CALL;
  describe_start(coder, xid, direction);
  describe(coder, for_encoding(header), envelope);
  return prefixed(out, std::move(arguments));
}

Payload encode_answer(uint32_t xid, Answer answer) {
  Encoder out;
  Coder coder(out);
  uint32_t direction = RPC2_REPLY;
  describe_start(coder, xid, direction);
  coder.code_with(&xdr_rpc2_reply, [&](auto& wire) { wire = reply_for(answer); });
  return prefixed(out, std::move(answer.results));
}

std::variant<NotRpc, Call, RefusedCall, ReceivedAnswer> decode_message(Bytes record) {
  Decoder in(std::move(record));
  ReceivedAnswer answer;
  uint32_t direction = 0;
  {
    Coder coder(in);
    describe_start(coder, answer.xid, direction);
    if (direction == RPC2_REPLY)
      coder.code_with(&xdr_rpc2_reply, [&](auto& wire) { answer.refusal = refusal_in(wire); });
  }
  if (!in.ok() || direction > RPC2_REPLY) return NotRpc{};
  if (direction == RPC2_CALL) return decode_call(answer.xid, in);
  answer.results = in.rest();
  return answer;
}

}  // namespace tailorfs
