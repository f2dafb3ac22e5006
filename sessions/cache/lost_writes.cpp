#include "sessions/cache/lost_writes.h"

#include <fmt/format.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cerrno>

#include "common/base/log.h"
#include "sessions/os/small_file.h"

namespace tailorfs {
namespace {

std::string loss_note(const std::string& cache_dir) { return cache_dir + "/lost-writes"; }

}  // namespace

void note_lost_write(const std::string& cache_dir, const std::string& path, Status why) {
  const std::string note = loss_note(cache_dir);
  if (access(note.c_str(), F_OK) == 0) return;
  const std::string text = fmt::format("a write to {} failed ({})", path, describe(why));
  log::error("{}", text);
  // An empty note needs neither room nor a descriptor.
  if (!create_file(note, text, 0600)) mknod(note.c_str(), S_IFREG | 0600, 0);
}

Result<void> with_lost_writes(Result<void> verdict, const std::string& cache_dir) {
  const std::string note = loss_note(cache_dir);
  if (access(note.c_str(), F_OK) != 0) return verdict;
  const Result<std::string> noted = read_file(note, 64 * KiB);
  unlink(note.c_str());
  return Error{EIO, fmt::format("{}, and later ones may have; write that data again{}",
                                noted && !noted->empty() ? *noted : "a write failed",
                                verdict ? "" : "; also, " + verdict.error().message)};
}

}  // namespace tailorfs
