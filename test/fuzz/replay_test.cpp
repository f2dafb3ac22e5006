// The inputs that fuzzing has kept. A target aborts where it finds a fault, and Catch2 then names the input.
#include <fstream>

#include "common/base/log.h"
#include "test/fuzz/targets.h"
#include "test/support/catch.h"

namespace tailorfs::fuzz {
namespace {

std::string from_base64(std::string_view text) {
  constexpr std::string_view kDigits = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
  std::string bytes;
  uint32_t bits = 0;
  int count = 0;
  for (const char digit : text.substr(0, text.find('='))) {
    bits = bits << 6 | kDigits.find(digit);
    count += 6;
    if (count >= 8) bytes += static_cast<char>(bits >> (count -= 8));
  }
  return bytes;
}

// Each line of a file is one input, but for comments. Gives their number.
size_t replay(const Target& target, const std::string& folder) {
  std::ifstream file(fmt::format("{}/{}/{}", TAILORFS_FUZZ_DIR, folder, target.name));
  size_t inputs = 0;
  for (std::string line; std::getline(file, line);) {
    if (line.starts_with('#')) continue;
    INFO(target.name << ": " << line);
    REQUIRE_NOTHROW(target.run(from_base64(line)));
    ++inputs;
  }
  return inputs;
}

TEST_CASE("every parser keeps its promises on its corpus") {
  REQUIRE(from_base64("AP9mdXp6eQ==") == std::string("\0\377fuzzy", 7));
  log::set_level(log::Level::error);
  for (const Target& target : kTargets) CHECK(replay(target, "corpus") > 0);
}

TEST_CASE("no input that once broke a parser does so again") {
  log::set_level(log::Level::error);
  size_t inputs = 0;
  for (const Target& target : kTargets) inputs += replay(target, "findings");
  CHECK(inputs > 0);
}

}  // namespace
}  // namespace tailorfs::fuzz
