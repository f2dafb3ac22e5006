#pragma once

#include <cstdint>
#include <optional>
#include <variant>

#include "common/base/result.h"
#include "rpc/fs/types.h"
#include "rpc/transport/xdr.h"

// The envelopes of ONC RPC version 2 (RFC 5531).
namespace tailorfs {

struct CallHeader {
  uint32_t program = 0;
  uint32_t version = 0;
  uint32_t procedure = 0;
  std::optional<Credential> credential;  // AUTH_SYS; without it, AUTH_NONE.
};

struct Call : CallHeader {
  uint32_t xid = 0;
  Bytes arguments;
};

enum class Refusal : uint8_t {
  none,
  no_such_program,
  no_such_version,
  no_such_procedure,
  garbage_arguments,
  system_error,
  wrong_rpc_version,
  bad_credential,
};

// EACCES for a bad credential, EPROTO otherwise.
Error refusal_error(Refusal refusal);

struct Answer {
  Payload results;
  Priority priority = Priority::foreground;
  Refusal refusal = Refusal::none;
  uint32_t supported_version = 0;  // With Refusal::no_such_version.

  static Answer refuse(Refusal why, uint32_t supported = 0) { return {.refusal = why, .supported_version = supported}; }
};

Payload encode_call(uint32_t xid, const CallHeader& header, Payload arguments);
Payload encode_answer(uint32_t xid, Answer answer);

// A call that is well-formed enough to be told why it is refused.
struct RefusedCall {
  uint32_t xid = 0;
  Refusal refusal = Refusal::none;
};
struct ReceivedAnswer {
  uint32_t xid = 0;
  Refusal refusal = Refusal::none;
  Bytes results;
};
struct NotRpc {};

std::variant<NotRpc, Call, RefusedCall, ReceivedAnswer> decode_message(Bytes record);

}  // namespace tailorfs
