#pragma once

#include <cerrno>

#include "rpc/link/link_codec.h"
#include "rpc/transport/channel.h"

// Typed calls and answers on one connection of the link, for both of its ends.
namespace tailorfs::link {

inline const CallHeader kPing{kProgram, kVersion, 0};

// What `write(encoder)` makes, unless the other end would have to refuse it.
Result<Payload> encode_within_bounds(const std::function<void(Encoder&)>& write);

// Fails with ECONNRESET if the channel ends first. After any other failure the channel lives on: the call was refused,
// its reply cannot be read, or it was not sent, because it is out of bounds or needs a feature that the other end
// lacks.
template <class Args>
Task<Result<typename Args::Reply>> call(std::shared_ptr<Channel> channel, Args args, Caller caller = {}) {
  if constexpr (requires { Args::kNeeds; }) {
    if (!channel->features().has(Args::kNeeds)) co_return Error{ENOTSUP, "the other proxy's release lacks this call"};
  }
  CallHeader header{kProgram, kVersion, link::procedure_of(args)};
  if constexpr (Operation<Args>) header.credential = caller.credential;
  Result<Payload> arguments = encode_within_bounds([&](Encoder& out) {
    if constexpr (Operation<Args>) encode_caller(out, caller);
    link::encode_args(out, args);
  });
  if (!arguments) co_return arguments.error();
  const Result<Bytes> results = co_await channel->call(header, std::move(*arguments), caller.priority);
  if (!results) co_return results.error();
  Decoder in(*results);
  typename Args::Reply reply = link::decode_reply(in, args);
  if (!in.ok()) co_return Error{EPROTO, "the other proxy's reply cannot be read; run the same release at both ends"};
  if constexpr (std::same_as<Args, HelloArgs>) channel->set_features(reply.features);
  co_return reply;
}

// The reply to an operation that has failed as a whole. A bulk call fails in each of its parts.
template <Operation Args>
typename Args::Reply failed(const Args& args, Status status) {
  auto reply = failure<typename Args::Reply>(status);
  if constexpr (std::same_as<Args, TreeArgs>) {
    for (const ReaddirArgs& page : args.directories) reply.pages.push_back({page, failure<ReaddirReply>(status)});
  }
  if constexpr (std::same_as<Args, FetchArgs>) reply.reads.assign(args.reads.size(), failure<ReadReply>(status));
  if constexpr (requires { reply.runs; }) reply.runs.assign(args.runs.size(), {failure<FileReply>(status)});
  return reply;
}

template <class Args>
Answer answer_with(const Args& args, const typename Args::Reply& reply, Priority priority = Priority::foreground) {
  Result<Payload> results = encode_within_bounds([&](Encoder& out) { link::encode_reply(out, args, reply); });
  // The first release takes a refusal for a broken link, and sends the call again.
  if constexpr (Operation<Args>) {
    if (!results)
      results = encode_within_bounds(
          [&](Encoder& out) { link::encode_reply(out, args, failed(args, Status::server_fault)); });
  }
  return results ? Answer{std::move(*results), priority} : Answer::refuse(Refusal::system_error);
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
