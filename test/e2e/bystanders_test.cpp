// Programs that look at a folder while another one writes much into it.
#include <fcntl.h>
#include <sys/stat.h>

#include <filesystem>

#include "common/base/unique_fd.h"
#include "test/e2e/delaying.h"

namespace tailorfs::lab {
namespace {

TEST_CASE("ls -l shows a file that another program is writing, while none of its data crosses the link") {
  const std::string how = GENERATE(as<std::string>(), "+<", ">>");
  Session session(with_link({.consistency = "delegation"}));
  write_file(session.at_origin("big"), "old");
  shell(session.at_origin(), "touch -d 2001-01-01 big");
  const Mount& mount = session.add_mount();
  shell(mount.path(), "ls -l; test -w big");
  session.wan().cut(netem::Relay::Cut::silent);

  Process writer("writer.log", {"perl", "-e", R"(
    open(my $file, $ARGV[0], $ARGV[1]) or die "open: $!";
    syswrite($file, "x" x 100000) or die "write: $!" for 1 .. 20;
    syswrite(STDOUT, "written");
    close($file) or die "close: $!";)",
                                how, mount / "big"});
  REQUIRE(eventually([&] { return writer.output() == "written"; }));
  const Outcome listed = run({"timeout", "5", "ls", "-l", "--time-style=+year-%Y", mount.path()});
  const size_t size = how == ">>" ? 2'000'003 : 2'000'000;
  INFO(listed.output);
  CHECK(listed.output.find(fmt::format(" {} year-", size)) != std::string::npos);
  CHECK(listed.output.find("year-2001") == std::string::npos);

  session.wan().restore();
  CHECK(writer.wait() == 0);
  CHECK(std::filesystem::file_size(session.at_origin("big")) == size);
}

TEST_CASE("the mtime that any thread of a writer sees before the close is final") {
  const int flags = GENERATE(0, O_APPEND);
  Session session(with_link({.consistency = "delegation"}, 10ms));
  const Mount& mount = session.add_mount();
  const std::string path = mount / "file";
  const auto mtime = [&] { return std::filesystem::last_write_time(path).time_since_epoch().count(); };
  UniqueFd file(open(path.c_str(), O_WRONLY | O_CREAT | O_CLOEXEC | flags, 0644));
  const std::string data = random_bytes(MiB);
  REQUIRE(write(file.get(), data.data(), data.size()) == MiB);
  const auto seen = std::async(std::launch::async, mtime).get();
  file = UniqueFd();
  CHECK(mtime() == seen);
}

}  // namespace
}  // namespace tailorfs::lab
