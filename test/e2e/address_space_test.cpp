// Proxies under `ulimit -v`.
#include <sys/mman.h>
#include <sys/resource.h>

#include "test/e2e/delaying.h"
#include "test/lab/library.h"

namespace tailorfs::lab {
namespace {

// While it lives, this process has the limit, and so has each that it starts.
class AddressSpaceLimit {
 public:
  explicit AddressSpaceLimit(rlim_t size) {
    check_call(getrlimit(RLIMIT_AS, &usual_), "asking for a limit");
    const rlimit lower{size, usual_.rlim_max};
    check_call(setrlimit(RLIMIT_AS, &lower), "lowering a limit");
  }
  AddressSpaceLimit(const AddressSpaceLimit&) = delete;
  ~AddressSpaceLimit() { setrlimit(RLIMIT_AS, &usual_); }

 private:
  rlimit usual_{};
};

TEST_CASE("a server and a mount work under a limit on address space", "[unsanitized]") {
  // Just above a power of two, a map of that size would leave nothing.
  const uint64_t limit = GENERATE(4096 + 64, 1024 + 48, 128 + 48) * MiB;
  CAPTURE(limit / MiB);
  const std::string source = scratch_path("source");
  write_file(source, random_bytes(3 * MiB));
  std::optional<AddressSpaceLimit> limited(limit);
  Session session(delaying_names());
  const Mount& writer = session.add_mount();
  const Mount& reader = session.add_mount();
  limited.reset();
  shell(writer.path(), fmt::format("seq 8 | xargs -P 8 -I % cp {} %", source));
  CHECK(flush(writer) == "");
  shell(reader.path(), fmt::format("seq 8 | xargs -P 8 -I % cmp {} %", source));
}

TEST_CASE("the library leaves most of a limited address space to its program", "[unsanitized]") {
  Session session({.consistency = "delegation"});
  const Invocation client = session.new_client();
  const AddressSpaceLimit limited(4 * GiB);
  const Library library(client);
  library.write_file("file", "text");
  void* const taken = mmap(nullptr, 3 * GiB, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  REQUIRE(taken != MAP_FAILED);
  CHECK(library.read_file("file") == "text");
  munmap(taken, 3 * GiB);
}

}  // namespace
}  // namespace tailorfs::lab
