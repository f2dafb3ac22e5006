#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>

#include "test/unit/fuse_mount.h"

namespace tailorfs::test {
namespace {

namespace fs = std::filesystem;

int errno_of(long result) { return result < 0 ? errno : 0; }

// Leaves the size and the mtime as they were.
void overwrite_quietly(const std::string& path, const std::string& content) {
  const auto time = fs::last_write_time(path);
  put(path, content);
  fs::last_write_time(path, time);
}

TEST_CASE_METHOD(FuseMount, "Files, folders and links made through FUSE are at the origin") {
  if (GENERATE(false, true)) delegate();
  const std::string data = noise(3 * MiB + 5);
  fs::create_directory(at("d"));
  put(at("d/a"), data);
  fs::rename(at("d/a"), at("b"));
  fs::create_hard_link(at("b"), at("d/hard"));
  fs::create_symlink("../b", at("d/soft"));
  fs::permissions(at("b"), fs::perms::owner_all);
  CHECK((content_of(origin("d/soft")) == data));
  CHECK((content_of(at("d/soft")) == data));
  CHECK(fs::hard_link_count(at("b")) == 2);
  CHECK(fs::status(origin("b")).permissions() == fs::perms::owner_all);
  fs::resize_file(at("b"), 2);
  CHECK(content_of(at("d/hard")) == data.substr(0, 2));
  fs::remove_all(at("d"));
  CHECK(names_in(origin(".")) == std::set<std::string>{"b"});
}

TEST_CASE_METHOD(FuseMount, "A long FUSE listing is whole, and brings the attributes along") {
  for (int i = 0; i < 700; ++i) put(origin("file" + std::to_string(i)), "x");
  delegate();
  const std::set<std::string> names = names_in(at("."));
  const int before = count<GetattrArgs>();
  CHECK(std::ranges::all_of(names, [&](const std::string& name) { return size_of(name) == 1; }));
  CHECK(count<GetattrArgs>() == before);
  CHECK(names == names_in(origin(".")));
}

TEST_CASE_METHOD(FuseMount, "A file unlinked through FUSE stays readable, and its folder can go after the close") {
  fs::create_directory(at("d"));
  put(at("d/f"), "still here");
  {
    const UniqueFd file = open("d/f", O_RDONLY);
    fs::remove(at("d/f"));
    CHECK(size_of("d/f") == -ENOENT);
    CHECK(read_from(file) == "still here");
  }
  CHECK(errno_of(rmdir(at("d").c_str())) == 0);
}

TEST_CASE_METHOD(FuseMount, "Lookups that wait while their file loses another name do not then wait for each other") {
  fs::create_directory(origin("d"));
  put(origin("d/f"), "x");
  for (const char* name : {"a", "b"}) {
    fs::create_hard_link(origin("d/f"), origin(name));
    REQUIRE(size_of(name) == 1);
  }
  on_loop([&] { cache->hold<RemoveArgs>(); });
  const std::jthread remover([&] { unlink(at("d/f").c_str()); });
  while (count<RemoveArgs>() == 0) std::this_thread::yield();

  const auto lookups_left = [&] { return on_loop([&] { return cache->instant_lookups; }); };
  on_loop([&] { cache->instant_lookups = 100; });
  auto first = std::async(std::launch::async, [&] { return size_of("a"); });
  auto second = std::async(std::launch::async, [&] { return size_of("b"); });
  while (lookups_left() > 98) std::this_thread::yield();
  on_loop([&] { cache->resume(); });
  CHECK(first.get() == 1);
  CHECK(second.get() == 1);
  CHECK(lookups_left() == 96);
}

TEST_CASE_METHOD(FuseMount, "A close through FUSE reports a write that failed") {
  on_loop([&] { cache->write_status = Status::no_space; });
  const int file = ::open(at("f").c_str(), O_CREAT | O_WRONLY | O_CLOEXEC, 0644);
  CHECK(write(file, "x", 1) == 1);
  CHECK(errno_of(close(file)) == ENOSPC);
}

TEST_CASE_METHOD(FuseMount, "An open through FUSE gets only what ACCESS grants") {
  put(origin("f"), "kept");
  on_loop([&] { cache->grants = may::read | may::lookup; });
  CHECK(errno_of(open("f", O_WRONLY | O_TRUNC).get()) == EACCES);
  CHECK(content_of(at("f")) == "kept");
}

TEST_CASE_METHOD(FuseMount, "The kernel keeps a file's pages for exactly as long as its version") {
  put(origin("f"), "old");
  delegate();
  CHECK(content_of(at("f")) == "old");
  const int reads = count<ReadArgs>();
  REQUIRE(reads > 0);
  CHECK(content_of(at("f")) == "old");
  CHECK(count<ReadArgs>() == reads);
  REQUIRE(recall("f"));
  overwrite_quietly(origin("f"), "new");
  CHECK(content_of(at("f")) == "new");
}

TEST_CASE_METHOD(FuseMount, "An open through FUSE sees past the names and sizes that the kernel holds") {
  put(origin("f"), "old");
  delegate();
  CHECK(size_of("f") == 3);
  put(origin("g"), "other");
  fs::rename(origin("g"), origin("f"));
  CHECK(content_of(at("f")) == "other");
  put(origin("f"), "other and longer");
  std::ofstream(at("f"), std::ios::app) << "!";
  CHECK(content_of(origin("f")) == "other and longer!");
}

TEST_CASE_METHOD(FuseMount, "The kernel keeps attributes until they are recalled") {
  put(origin("f"), "old");
  delegate();
  CHECK(size_of("f") == 3);
  put(origin("f"), "longer");
  CHECK(size_of("f") == 3);
  REQUIRE(recall(GENERATE(as<std::string>(), "f", "")));
  CHECK(size_of("f") == 6);
}

TEST_CASE_METHOD(FuseMount, "A file that is held open shows each new version after a recall") {
  put(origin("f"), "old");
  delegate();
  const UniqueFd file = open("f", O_RDONLY);
  CHECK(read_from(file) == "old");
  REQUIRE(recall("f"));
  overwrite_quietly(origin("f"), "new");
  CHECK(read_from(file) == "new");

  REQUIRE(recall("f"));
  put(origin("f"), "and longer");
  CHECK(read_from(file) == "and longer");
}

TEST_CASE_METHOD(FuseMount, "A folder's recall takes back its names, and leaves what is open under them in place") {
  put(origin("gone"), "x");
  fs::create_directory(origin("d"));
  delegate();
  const UniqueFd folder = open("d", O_RDONLY);
  CHECK(size_of("new") == -ENOENT);
  CHECK(names_in(at(".")) == std::set<std::string>{"d", "gone"});
  REQUIRE(recall("."));
  fs::rename(origin("gone"), origin("new"));
  CHECK(size_of("gone") == -ENOENT);
  CHECK(size_of("new") == 1);
  CHECK(names_in(at(".")) == std::set<std::string>{"d", "new"});
  CHECK(fs::read_symlink("/proc/self/fd/" + std::to_string(folder.get())).filename() == "d");
}

TEST_CASE_METHOD(FuseMount, "A folder's recall ends, and holds, while our own create has the folder's lock") {
  put(origin("gone"), "x");
  delegate();
  CHECK(size_of("gone") == 1);
  on_loop([&] { cache->hold<CreateArgs>(); });
  const std::jthread creator([&] { put(at("mine"), "x"); });
  while (count<CreateArgs>() == 0) std::this_thread::yield();

  CHECK(recall("."));
  fs::remove(origin("gone"));
  const int lookups = count<LookupArgs>();
  auto size = std::async(std::launch::async, [&] { return size_of("gone"); });
  // Having asked, the kernel wants the lock too.
  while (count<LookupArgs>() == lookups && size.wait_for(1ms) != std::future_status::ready) continue;
  on_loop([&] { cache->resume(); });
  CHECK(size.get() == -ENOENT);
}

TEST_CASE_METHOD(FuseMount, "A file's recall ends while our own read has its pages locked") {
  put(origin("f"), "old");
  delegate();
  on_loop([&] { cache->hold<ReadArgs>(); });
  auto content = std::async(std::launch::async, [&] { return content_of(at("f")); });
  while (count<ReadArgs>() == 0) std::this_thread::yield();
  CHECK(recall("f"));
  on_loop([&] { cache->resume(); });
  CHECK(content.get() == "old");
}

TEST_CASE_METHOD(FuseMount, "No answer slips past a recall while programs keep asking") {
  const std::jthread asker([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) (void)size_of("f");
  });
  for (off_t round = 1; round <= 25; ++round) {
    put(origin("g"), std::string(round, 'x'));
    fs::rename(origin("g"), origin("f"));
    REQUIRE(size_of("f") == round);
    delegate();
    REQUIRE(size_of("f") == round);
    REQUIRE(recall("f"));
    fs::resize_file(origin("f"), 0);
    REQUIRE(size_of("f") == 0);
    REQUIRE(recall("."));
  }
}

TEST_CASE_METHOD(FuseMount, "A program that waits out an outage can be killed, and its change still comes first") {
  on_loop([&] { cache->hold<CreateArgs>(); });
  std::string program = "mkdir";
  std::string path = at("d");
  std::array<char*, 3> words{program.data(), path.data(), nullptr};
  pid_t child = 0;
  REQUIRE(posix_spawnp(&child, program.c_str(), nullptr, nullptr, words.data(), environ) == 0);
  while (count<CreateArgs>() == 0) std::this_thread::yield();
  kill(child, SIGTERM);
  auto ended = std::async(std::launch::async, [&] { return waitpid(child, nullptr, 0); });
  CHECK(ended.wait_for(20s) == std::future_status::ready);
  on_loop([&] { cache->resume(); });
  put(at("later"), "x");
  CHECK(names_in(origin(".")) == std::set<std::string>{"d", "later"});
}

TEST_CASE("Mounting FUSE on a missing folder says what is needed") {
  const TempDir folder;
  EventLoop loop;
  ThinCache cache(loop, folder.path());
  const auto mounted = FuseFront::mount(loop, cache, {folder / "missing", "test"});
  REQUIRE_FALSE(mounted);
  CHECK(mounted.error().message.find("needs a folder") != std::string::npos);
}

}  // namespace
}  // namespace tailorfs::test
