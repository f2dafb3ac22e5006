#include "proxy-client/front/posix/described_calls.h"

#include <cerrno>

namespace tailorfs {
namespace {

Result<DescribedFile> described(const Handle& file, const Result<Attributes>& attributes) {
  if (!attributes) return attributes.error();
  return DescribedFile{file, *attributes};
}

}  // namespace

Task<Result<Attributes>> stat_file(ClientFileSystem& files, Caller caller, Handle file, Use use) {
  const FileReply reply = co_await files.getattr(caller, file, use);
  if (!reply.ok()) co_return error_of(reply.status);
  if (!reply.attributes) co_return error_of(Status::server_fault);
  co_return *reply.attributes;
}

Task<Result<Attributes>> told_or_asked(ClientFileSystem& files, Caller caller, Handle file,
                                       std::optional<Attributes> told) {
  if (told) co_return *told;
  co_return co_await stat_file(files, caller, file, Use::open);
}

Task<FoundName> look_up_name(ClientFileSystem& files, Caller caller, LookupArgs args, Use use) {
  const LookupReply reply = co_await files.lookup(caller, std::move(args), use);
  if (!reply.ok()) co_return FoundName{error_of(reply.status), reply.directory_attributes};
  const Result<Attributes> attributes = co_await told_or_asked(files, caller, reply.file, reply.attributes);
  co_return FoundName{described(reply.file, attributes), reply.directory_attributes};
}

Task<Result<DescribedFile>> create_file(ClientFileSystem& files, Caller caller, CreateArgs args) {
  const CreateReply reply = co_await files.call(caller, std::move(args));
  if (!reply.ok()) co_return error_of(reply.status);
  // The server has looked for the name in vain. What has it by now is somebody else's file.
  if (!reply.file) co_return error_of(Status::stale);
  const Result<Attributes> attributes = co_await told_or_asked(files, caller, *reply.file, reply.attributes);
  co_return described(*reply.file, attributes);
}

}  // namespace tailorfs
