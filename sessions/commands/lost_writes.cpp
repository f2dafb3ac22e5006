#include "sessions/commands/lost_writes.h"

#include <unistd.h>

#include <cerrno>

#include "sessions/cache/idle_cache.h"
#include "sessions/control/client_finder.h"
#include "sessions/daemon/running_client.h"
#include "sessions/os/small_file.h"

namespace tailorfs {
namespace {

// A client of the first release keeps the news in a file, and may still be running after an upgrade.
std::string take_released_note(const std::string& cache_dir) {
  const std::string note = cache_dir + "/lost-writes";
  if (access(note.c_str(), F_OK) != 0) return "";
  const Result<std::string> noted = read_file(note, 64 * KiB);
  unlink(note.c_str());
  return noted && !noted->empty() ? *noted : "a write failed";
}

// The client may have news, and has not given it to us.
bool is_refusal(const Error& error) { return error.code == EACCES || error.code == EUSERS || error.code == ETIMEDOUT; }

Result<std::string> take_news(const std::string& cache_dir) {
  if (std::string note = take_released_note(cache_dir); !note.empty()) return note;
  Result<ControlConnection> client = connect_unless_idle(cache_dir);
  if (client) return client->ask(kLostWriteRequest);
  return is_refusal(client.error()) ? client.error() : take_unreported_write(cache_dir);
}

}  // namespace

Result<void> with_lost_writes(Result<void> verdict, const std::string& cache_dir) {
  // What cannot be taken now stays for the next command. A client that has just died may be starting again, and must
  // find its cache free.
  if (verdict.error().code == ESRCH) return verdict;
  const Result<std::string> news = take_news(cache_dir);
  if (verdict && !news && is_refusal(news.error())) return news.error();
  if (!news || news->empty()) return verdict;
  Error lost = lost_write_error(*news);
  if (!verdict && verdict.error().message != lost.message) lost.message += "; also, " + verdict.error().message;
  return lost;
}

}  // namespace tailorfs
