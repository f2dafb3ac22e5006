#include <cstdio>
#include <filesystem>
#include <memory>
#include <string>

#include "sessions/os/small_file.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

// Runs a shell command that finds the program in $program, with a TMPDIR that it must leave empty.
std::string output_of(const std::string& command) {
  const TempDir scratch;
  setenv("program", TAILORFS_PROGRAM, 1);
  setenv("scratch", scratch.path().c_str(), 1);
  const std::string line = R"(export TMPDIR="$scratch"; )" + command + R"( 2>&1; echo "status $?")";
  const std::unique_ptr<FILE, int (*)(FILE*)> pipe(popen(line.c_str(), "r"), &pclose);
  std::string output = *read_to_end(fileno(pipe.get()), 100'000);
  CHECK(std::filesystem::is_empty(scratch.path()));
  return output;
}

void check_demo(const std::string& command, const std::string& front) {
  const std::string output = output_of(command);
  INFO(output);
  CHECK(output.find(front) != std::string::npos);
  CHECK(output.find(" 0 calls", output.find("Warm read")) != std::string::npos);
  CHECK(output.find("profile team") != std::string::npos);
  CHECK(output.find("Flush by B") != std::string::npos);
  CHECK(output.find("Seen by A") != std::string::npos);
  CHECK(output.ends_with("status 0\n"));
}

TEST_CASE("the demo reads and edits through two mounts, and cleans up") {
  check_demo(R"("$program" demo)", "through FUSE");
}

TEST_CASE("the demo runs where nothing can be mounted") {
  check_demo(R"(unshare --mount sh -c 'mount -t tmpfs empty /dev && exec "$program" demo')", "without a mount");
}

TEST_CASE("an interrupted demo cleans up") {
  // The signal comes as the cold read begins.
  const std::string interrupted = R"(bash -o pipefail -c '{ echo $BASHPID; exec "$program" demo; } |
    { read -r pid; while read -r line; do [[ -n $line ]] || kill -INT "$pid"; done; }')";
  CHECK(output_of(interrupted).ends_with("the demo was interrupted\nstatus 1\n"));
}

}  // namespace
}  // namespace tailorfs::test
