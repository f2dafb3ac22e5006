#include "common/async/event_loop.h"
#include "common/base/plain_text.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"
#include "sessions/report/access_log.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

TEST_CASE("plain text keeps every printable character, and escapes all else") {
  CHECK(one_line("naïve 名前 \U0001F600 a\\b") == "naïve 名前 \U0001F600 a\\b");
  CHECK(one_line(std::string("\0\n\x1b\x7f", 4)) == R"(\x00\x0a\x1b\x7f)");
  CHECK(one_line("\u009b \u2028") == R"(\xc2\x9b \xe2\x80\xa8)");
  // Latin-1, too long a form, a surrogate, past Unicode's end, and cut short.
  CHECK(one_line("caf\xe9s \xc0\xaf \xed\xa0\x80 \xf4\x90\x80\x80 \xe2\x82") ==
        R"(caf\xe9s \xc0\xaf \xed\xa0\x80 \xf4\x90\x80\x80 \xe2\x82)");
  CHECK(plain_json("[\n\"é\u009b\x7f\"]") == "[\n\"é\\u009b\\u007f\"]");
}

TEST_CASE("the access log moves a full file aside, and says how many lines it had to drop") {
  const TempDir dir;
  EventLoop loop;
  const auto content = [&dir](const char* name) { return *read_file(dir / name, 8 * MiB); };
  {
    const auto log = AccessLog::open(loop, dir / "log", KiB);
    for (int i = 0; i < 100; ++i) (*log)->add({.operation = "READ", .paths = {std::string(100 * KiB, 'a')}});
  }
  const std::string full = content("log");
  CHECK(full.ends_with(fmt::format("# {} calls are left out\n", 101 - split(full, '\n').size())));

  (*AccessLog::open(loop, dir / "log", KiB))->add({.operation = "REMOVE", .paths = {"/a\t\\x09"}});
  CHECK(content("log").ends_with("\t0\tREMOVE\tok\t0\t0.000000\t/a\\x09\\\\x09\n"));
  CHECK(content("log.1").size() == full.size());
  CHECK_FALSE(AccessLog::open(loop, dir / "missing/log"));
}

}  // namespace
}  // namespace tailorfs::test
