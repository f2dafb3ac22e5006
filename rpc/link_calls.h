#pragma once

#include <cerrno>

#include "rpc/channel.h"
#include "rpc/link_codec.h"

// Typed calls and answers on one connection of the link, for both of its ends.
namespace tailorfs::link {

inline const CallHeader kPing{kProgram, kVersion, 0};

// Fails if the channel ends first. A refusal or a reply that cannot be read ends it.
template <class Args>
Task<Result<typename Args::Reply>> call(std::shared_ptr<Channel> channel, Args args, Caller caller = {}) {
  CallHeader header{kProgram, kVersion, link::procedure_of(args)};
  Encoder out;
  if constexpr (Operation<Args>) {
    header.credential = caller.credential;
    encode_caller(out, caller);
  }
  link::encode_args(out, args);
  Result<Bytes> results = co_await channel->call(header, out.finish(), caller.priority);
  if (results) {
    Decoder in(*results);
    typename Args::Reply reply = link::decode_reply(in, args);
    if (in.ok()) co_return reply;
    results = Error{EPROTO, "the other proxy's reply cannot be read; run the same release at both ends"};
  }
  channel->close(results.error());
  co_return results.error();
}

template <class Args>
Answer answer_with(const Args& args, const typename Args::Reply& reply, Priority priority = Priority::foreground) {
  Encoder out;
  link::encode_reply(out, args, reply);
  return {out.finish(), priority};
}

// Answers a call that is no Operation with `server.serve(args)`.
template <class Args>
Task<Answer> answer_by(auto* server, Bytes arguments) {
  Decoder in(std::move(arguments));
  const Args args = decode_args<Args>(in);
  if (!in.ok()) co_return Answer::refuse(Refusal::garbage_arguments);
  const typename Args::Reply reply = co_await server->serve(args);
  co_return answer_with(args, reply);
}

// What any call on the link gets before its procedure is looked at, if that settles it.
inline std::optional<Answer> answer_by_header(const CallHeader& header) {
  if (header.program != kProgram) return Answer::refuse(Refusal::no_such_program);
  if (header.version != kVersion) return Answer::refuse(Refusal::no_such_version, kVersion);
  if (header.procedure == kPing.procedure) return Answer();
  return std::nullopt;
}

}  // namespace tailorfs::link
