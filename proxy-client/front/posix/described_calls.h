#pragma once

#include "common/base/result.h"
#include "proxy-client/api/client_file_system.h"

// NFSv3 lets a success come without the file's handle or attributes, and that happens whenever the file vanishes just
// after the call. FUSE and the library cannot answer without them, so they call through these functions, whose success
// holds them by type. What a reply lacks is asked for, and a file that is gone by then gives ESTALE.
namespace tailorfs {

struct DescribedFile {
  Handle file;
  Attributes attributes;
};

struct FoundName {
  Result<DescribedFile> found;
  std::optional<Attributes> directory;  // Also with a failure.
};

inline Error error_of(Status status) { return {to_errno(status)}; }

Task<Result<Attributes>> stat_file(ClientFileSystem& files, Caller caller, Handle file, Use use);
// Gives what a reply has told of the file, or else asks.
Task<Result<Attributes>> told_or_asked(ClientFileSystem& files, Caller caller, Handle file,
                                       std::optional<Attributes> told);
Task<FoundName> look_up_name(ClientFileSystem& files, Caller caller, LookupArgs args, Use use);
Task<Result<DescribedFile>> create_file(ClientFileSystem& files, Caller caller, CreateArgs args);

}  // namespace tailorfs
