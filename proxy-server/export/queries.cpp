#include "proxy-server/export/queries.h"

#include "common/base/fault_point.h"
#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

constexpr int kLookupTries = 16;

}  // namespace

Task<FileReply> Queries::serve(Caller caller, GetattrArgs args) {
  fault_point("serving-getattr");
  const Inspector::AttrResult sight = co_await inspector_.lock_and_look(caller, args.file);
  co_return FileReply{{sight.status}, sight.attributes};
}

Task<AccessReply> Queries::serve(Caller caller, AccessArgs args) {
  const Inspector::AttrResult sight = co_await inspector_.lock_and_look(caller, args.file);
  AccessReply reply{{{sight.status}, sight.attributes}};
  if (sight.attributes) reply.granted = sight.attributes->access.value_or(0) & args.wanted;
  co_return reply;
}

Task<LookupReply> Queries::serve(Caller caller, LookupArgs args) {
  fault_point("serving-lookup");
  if (const Status fault = check_name(args.name); fault != Status::ok) co_return failure<LookupReply>(fault);
  // The file may go between the two steps, and its name may then lead elsewhere.
  for (int tries = 0; tries < kLookupTries; ++tries) {
    LookupReply reply;
    {
      const FileLocks::Held held = co_await inspector_.locks().shared(caller, args.directory);
      if (!held) co_return failure<LookupReply>(held.status);
      Inspector::AttrResult directory = co_await inspector_.look(caller, args.directory);
      if (!directory.attributes) co_return failure<LookupReply>(directory.status);
      reply = co_await origin_.call(caller, args);
      co_await inspector_.confirm(caller, args.directory, &directory, reply.directory_attributes);
      reply.directory_attributes = directory.attributes;
      reply.attributes.reset();
    }
    if (!reply.ok()) co_return reply;
    const Inspector::AttrResult file = co_await inspector_.lock_and_look(caller, reply.file);
    reply.status = file.status;
    reply.attributes = file.attributes;
    if (file.status != Status::stale) co_return reply;
  }
  co_return failure<LookupReply>(Status::stale);
}

template <OneOf<ReadlinkArgs, ReadArgs, FsstatArgs, FsinfoArgs, PathconfArgs> Args>
Task<typename Args::Reply> Queries::serve(Caller caller, Args args) {
  const FileLocks::Held held = co_await inspector_.locks().shared(caller, args.file);
  if (!held) co_return failure<typename Args::Reply>(held.status);
  Inspector::AttrResult sight = co_await inspector_.look(caller, args.file);
  if (!sight.attributes) co_return failure<typename Args::Reply>(sight.status);
  typename Args::Reply reply = co_await origin_.call(caller, args);
  if (OneOf<Args, ReadArgs>) fault_point("serving-read");
  if (reply.ok() && OneOf<Args, ReadArgs>) co_await inspector_.confirm(caller, args.file, &sight, reply.attributes);
  reply.attributes = sight.attributes;
  if constexpr (OneOf<Args, PathconfArgs>) reply.max_name = std::min<uint32_t>(reply.max_name, kMaxNameLength);
  co_return reply;
}

template Task<ReadlinkReply> Queries::serve(Caller, ReadlinkArgs);
template Task<ReadReply> Queries::serve(Caller, ReadArgs);
template Task<FsstatReply> Queries::serve(Caller, FsstatArgs);
template Task<FsinfoReply> Queries::serve(Caller, FsinfoArgs);
template Task<PathconfReply> Queries::serve(Caller, PathconfArgs);

}  // namespace tailorfs
