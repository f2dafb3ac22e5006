#pragma once

#include "proxy-client/front/library/descriptor_calls.h"
#include "proxy-client/front/posix/path_walk.h"

namespace tailorfs {

// The POSIX file calls, for an application that runs the client itself. It adds those that take a path.
class LibraryFront : public DescriptorCalls {
 public:
  LibraryFront(Runtime& runtime, ClientFileSystem& files, const Credential& user, mode_t umask, bool read_only = false)
      : DescriptorCalls(runtime, files, user), umask_(umask), read_only_(read_only) {}

  Task<CallResult> open(std::string path, int flags, mode_t mode);
  Task<CallResult> stat_path(std::string path, LastName last, struct stat* into);
  Task<CallResult> make_directory(std::string path, mode_t mode);
  Task<CallResult> remove(std::string path, bool is_directory);
  Task<CallResult> rename(std::string from, std::string to);

 private:
  Task<CallResult> start(Held descriptor, int flags);
  Task<CallResult> open_existing(PathEnd found, int flags);
  Task<CallResult> create(PathEnd missing, int flags, mode_t mode);

  const mode_t umask_;
  const bool read_only_;  // The layers below refuse an open for writing too, but can say only EACCES.
};

}  // namespace tailorfs
