// Shared mappings that are written after their file was closed.
#include <fcntl.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "common/base/unique_fd.h"
#include "test/e2e/mishaps.h"

namespace tailorfs::lab {
namespace {

constexpr size_t kMappedPage = 4096;

// Empty if any step fails.
std::span<char> map_and_close(const std::string& path, size_t size) {
  const UniqueFd file(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0644));
  if (!file || ftruncate(file.get(), static_cast<off_t>(size)) != 0) return {};
  void* const start = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_SHARED, file.get(), 0);
  return start == MAP_FAILED ? std::span<char>() : std::span(static_cast<char*>(start), size);
}

int wait_for_child(pid_t child) {
  int status = 0;
  REQUIRE(waitpid(child, &status, 0) == child);
  return exit_status(status);
}

std::string last_page_of(const std::string& path, size_t size) {
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  std::string page(kMappedPage, 0);
  REQUIRE(pread(file.get(), page.data(), page.size(), static_cast<off_t>(size - page.size())) == kMappedPage);
  return page;
}

TEST_CASE("another client reads at once what a program left in a mapping of a closed file") {
  const std::string mode = GENERATE("none", "data", "all");
  SessionOptions options = delaying({{"client.write_back", mode}});
  options.link = netem::LinkShape{.round_trip = 10ms, .bits_per_second = 100'000'000};
  Session session(options);
  const Mount& writer = session.add_mount();
  const Mount& reader =
      session.add_mount({{"client.server", fmt::format("{}:{}", kLoopback, session.server().port())}});
  struct Output {
    std::string name;
    size_t size;
    size_t step;  // From one written page to the next.
    bool unmaps;
  };
  for (const Output& output : {Output{"whole", 2 * MiB, kMappedPage, true}, Output{"left", MiB, kMappedPage, false},
                               Output{"scattered", 41 * kMappedPage, 4 * kMappedPage, true},
                               Output{"tiny", kMappedPage, kMappedPage, false}}) {
    INFO(mode << " " << output.name);
    const std::string content = random_bytes(output.size);
    const std::string path = writer / output.name;
    const pid_t program = fork();
    if (program == 0) {
      const std::span<char> mapping = map_and_close(path, output.size);
      for (size_t at = 0; at < mapping.size(); at += output.step) content.copy(&mapping[at], kMappedPage, at);
      _exit(mapping.empty() || (output.unmaps && munmap(mapping.data(), mapping.size()) != 0) ? 1 : 0);
    }
    REQUIRE(wait_for_child(program) == 0);
    CHECK(difference(last_page_of(reader / output.name, output.size), content.substr(output.size - kMappedPage)) == "");
  }
}

TEST_CASE("dropping the pages of a mapping does not cost a call for each") {
  Session session(with_link({.consistency = "delegation"}, 10ms));
  const Mount& mount = session.add_mount();
  const std::string content = random_bytes(MiB);
  const std::span<char> mapping = map_and_close(mount / "file", content.size());
  REQUIRE_FALSE(mapping.empty());
  REQUIRE(madvise(mapping.data(), mapping.size(), MADV_DONTFORK) == 0);
  Calls calls = mount.calls_during([&] {
    content.copy(mapping.data(), mapping.size());
    CHECK(flush(mount) == "");
  });
  CHECK(calls["WRITE"] < content.size() / kMappedPage / 4);
  CHECK(difference(read_file(session.at_origin("file")), content) == "");
  munmap(mapping.data(), mapping.size());
}

TEST_CASE("a program with a written mapping can be killed in an outage, and its writes arrive later") {
  const bool has_visitor = GENERATE(false, true);
  Session session(with_link({.consistency = "delegation"}));
  const Mount& mount = session.add_mount();
  const std::string path = mount / "file";
  const pid_t program = fork();
  if (program == 0) {
    const std::span<char> mapping = map_and_close(path, 1);
    // The last to close the file is then another program.
    if (has_visitor && std::system(fmt::format(": <>{}", path).c_str()) != 0) _exit(1);
    if (!mapping.empty()) mapping[0] = 'x';
    _exit(raise(SIGSTOP));
  }
  REQUIRE(waitpid(program, nullptr, WUNTRACED) == program);
  session.wan().cut(netem::Relay::Cut::silent);
  REQUIRE(kill(program, SIGKILL) == 0);
  CHECK(eventually([&] { return waitpid(program, nullptr, WNOHANG) == program; }));
  session.wan().restore();
  CHECK(flush(mount) == "");
  CHECK(read_file(session.at_origin("file")) == "x");
}

}  // namespace
}  // namespace tailorfs::lab
