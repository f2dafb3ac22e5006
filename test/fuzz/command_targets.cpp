// What passes between a proxy and the commands.
#include <sys/stat.h>
#include <unistd.h>

#include "sessions/cache/conflict_folder.h"
#include "sessions/control/control.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"
#include "test/fuzz/input.h"
#include "test/fuzz/targets.h"
#include "test/sim/world/memory_network.h"
#include "test/support/temp_dir.h"

namespace tailorfs::fuzz {
namespace {

Task<Result<std::string>> echo(std::string input, std::string* /*progress*/) { co_return input; }

// What comes until the other end closes, or has been silent for a while.
std::string listen_to(sim::VirtualRuntime& runtime, Stream& stream) {
  const auto impatience = runtime.after(1min, [&] { stream.close(); });
  std::string heard;
  std::string buffer(4 * KiB, 0);
  while (const Result<size_t> size = finish(runtime, stream.read(buffer))) heard.append(buffer, 0, *size);
  return heard;
}

}  // namespace

void control_requests(std::string_view bytes) {
  sim::VirtualRuntime runtime(1);
  sim::MemoryNetwork network(runtime, {});
  const Address address{"proxy", 1};
  ControlServer server(runtime, std::move(*network.host("proxy").listen(address)), "");
  server.add_query("status", [] { return "well"; });
  server.add_job("echo", echo);

  const auto stream = std::move(*finish(runtime, network.host("command").connect(address, SourcePort::any)));
  std::ignore = finish(runtime, stream->write(Payload{Bytes::copy_of(bytes)}));
  const std::string answer = listen_to(runtime, *stream);
  check(answer.starts_with('\n'), "the proxy greets");
  check(bytes.starts_with("status\n") == (answer == "\n0\nwell"), "a query is answered if it is asked, and only then");
  if (answer.starts_with("\n0\n") && !bytes.starts_with("status\n")) {
    const size_t end = bytes.find('\n');
    const auto size = parse_number<size_t>(trim(bytes.substr(0, end).substr(std::string_view("echo").size())));
    check(size && answer.substr(3) == bytes.substr(end + 1, *size), "a job gets its input, and no more");
  }
}

void conflict_note(std::string_view bytes) {
  static const test::TempDir cache;
  const std::string copy = cache / "conflicts/file";
  mkdir((cache / "conflicts").c_str(), 0700);
  unlink((copy + ".note").c_str());
  check(static_cast<bool>(create_file(copy + ".note", bytes, 0600)), "there is room for the note");

  const std::vector<Conflict> conflicts = *ConflictFolder(cache.path()).list();
  check(conflicts.size() == 1 && conflicts[0].copy == copy, "no note hides its copy");
  check(!conflicts[0].reason.empty(), "each conflict has a reason");
  check(conflicts[0].path.empty() || bytes.find("path: " + conflicts[0].path + "\n") != std::string_view::npos,
        "the path is the note's");
}

}  // namespace tailorfs::fuzz
