// libtailorfs through its C API, against real servers.
#include "test/lab/library.h"

#include <unistd.h>

#include <filesystem>
#include <set>

#include "test/e2e/variants.h"

namespace tailorfs::lab {
namespace {

const SessionOptions kLibraryDelaying{.consistency = "delegation", .settings = {{"client.write_back", "data"}}};

SessionOptions each_library_session() {
  return GENERATE(SessionOptions{.consistency = kCloseToOpen, .origin = Origin::ganesha},
                  SessionOptions{.consistency = "delegation"}, kLibraryDelaying,
                  SessionOptions{.consistency = "whole-file"});
}

std::string read_some(const Library& library, int fd, size_t size) {
  std::string data(size, 0);
  data.resize(must_succeed(tailorfs_read(library, fd, data.data(), size), "reading"));
  return data;
}

std::multiset<std::string> rest_of_listing(const Library& library, int fd) {
  std::multiset<std::string> names;
  for (dirent entry{}; must_succeed(tailorfs_readdir(library, fd, &entry), "listing") == 1;) names.insert(entry.d_name);
  return names;
}

void in_threads(int count, const std::function<void(int)>& work) {
  std::vector<std::jthread> threads;
  for (int i = 0; i < count; ++i) threads.emplace_back(work, i);
}

TEST_CASE("the library reads, writes, seeks and truncates as POSIX does") {
  Session session(each_library_session());
  Library library(session.new_client());
  const int fd = library.open("file", O_RDWR | O_CREAT | O_EXCL);
  CHECK(tailorfs_write(library, fd, "hello world", 11) == 11);
  CHECK(tailorfs_pwrite(library, fd, "W", 1, 6) == 1);
  CHECK(tailorfs_lseek(library, fd, 0, SEEK_CUR) == 11);
  CHECK(tailorfs_lseek(library, fd, -5, SEEK_END) == 6);
  CHECK(read_some(library, fd, 100) == "World");
  CHECK(read_some(library, fd, 100).empty());
  CHECK(tailorfs_lseek(library, fd, 2, SEEK_CUR) == 13);
  CHECK(tailorfs_write(library, fd, "!", 1) == 1);

  struct stat status{};
  CHECK(tailorfs_stat(library, "/file", &status) == 0);
  CHECK(status.st_size == 14);
  CHECK(status.st_mode == (S_IFREG | 0644));
  std::string tail(8, 'x');
  CHECK(tailorfs_pread(library, fd, tail.data(), tail.size(), 10) == 4);
  CHECK(tail == std::string("d\0\0!xxxx", 8));
  CHECK(tailorfs_ftruncate(library, fd, 5) == 0);
  CHECK(tailorfs_fsync(library, fd) == 0);
  CHECK(tailorfs_fstat(library, fd, &status) == 0);
  CHECK(status.st_size == 5);
  CHECK(tailorfs_close(library, fd) == 0);

  const std::string large = random_bytes(5 * MiB + 17);
  library.write_file("large", "to be replaced");
  library.write_file("large", large);
  CHECK(difference(library.read_file("large"), large) == "");
  CHECK(tailorfs_write(library, library.open("left open", O_WRONLY | O_CREAT), "kept", 4) == 4);

  CHECK(library.disconnect() == 0);
  CHECK(read_file(session.at_origin("file")) == "hello");
  CHECK(difference(read_file(session.at_origin("large")), large) == "");
  CHECK(read_file(session.at_origin("left open")) == "kept");
}

TEST_CASE("the library makes, lists, moves and removes names, and an open file outlives its own") {
  Session session(each_library_session());
  Library library(session.new_client());
  CHECK(tailorfs_mkdir(library, "folder/", 0777) == 0);
  library.write_file("folder/old", "old");
  library.write_file("new", "new");
  const int replaced = library.open("folder/old", O_RDONLY);
  const int removed = library.open("new", O_RDONLY);
  CHECK(tailorfs_rename(library, "new", "folder/old") == 0);
  CHECK(library.read_file("//folder/./../folder/old") == "new");
  CHECK(tailorfs_rmdir(library, "folder") == -ENOTEMPTY);
  CHECK(tailorfs_unlink(library, "folder/old") == 0);
  CHECK(read_some(library, replaced, 9) == "old");
  CHECK(read_some(library, removed, 9) == "new");
  CHECK(tailorfs_close(library, replaced) == 0);
  CHECK(tailorfs_close(library, removed) == 0);
  CHECK(rest_of_listing(library, library.open("folder", O_RDONLY)) == std::multiset<std::string>{".", ".."});
  CHECK(tailorfs_rmdir(library, "folder") == 0);
  CHECK(library.disconnect() == 0);
  CHECK(std::filesystem::is_empty(session.at_origin()));
}

TEST_CASE("the library lists a folder of many pages, and goes back to an entry's offset") {
  Session session({.consistency = "delegation"});
  std::multiset<std::string> names{".", ".."};
  for (int i = 0; i < 1500; ++i) write_file(session.at_origin(*names.insert(fmt::format("{:0100}", i))), "");
  Library library(session.new_client());
  const int fd = library.open("/", O_RDONLY | O_DIRECTORY);
  CHECK((rest_of_listing(library, fd) == names));

  dirent entry{};
  CHECK(tailorfs_lseek(library, fd, 0, SEEK_SET) == 0);
  do {
    REQUIRE(tailorfs_readdir(library, fd, &entry) == 1);
    names.erase(entry.d_name);
  } while (entry.d_name[0] == '.');
  CHECK(entry.d_type == DT_REG);
  CHECK(tailorfs_lseek(library, fd, entry.d_off, SEEK_SET) == entry.d_off);
  CHECK((rest_of_listing(library, fd) == names));
}

TEST_CASE("the library follows symlinks, and gives the errno values that the kernel gives") {
  Session session({.consistency = "delegation"});
  shell(session.at_origin(),
        "mkdir dir && echo -n data >dir/file && ln -s dir to-dir && ln -s ../to-dir/file dir/to-file && "
        "ln -s loop loop && ln -s dir/made dangling && ln -s /dir absolute && mkfifo fifo");
  Library library(session.new_client());
  const std::string twin = scratch_path("twin");
  output_of({"cp", "-a", session.at_origin(), twin});

  for (const std::string& path : std::vector<std::string>{
           "dir", "dir/", "dir/file", "dir/file/", "dir/file/x", "to-dir", "to-dir/", "to-dir/to-file", "loop",
           "loop/x", "missing/x", "missing/", "missing", "dangling", "dir/..", std::string(300, 'n')}) {
    for (const int flags : {O_RDONLY, O_WRONLY, O_RDONLY | O_DIRECTORY, O_RDONLY | O_NOFOLLOW,
                            O_RDWR | O_CREAT | O_EXCL, O_RDWR | O_CREAT}) {
      if (path.ends_with('/') && (flags & O_CREAT) != 0) continue;  // POSIX allows several errors.
      const int theirs = open((twin + "/" + path).c_str(), flags, 0666);
      const int expected = theirs < 0 ? -errno : close(theirs);
      const int ours = tailorfs_open(library, path.c_str(), flags, 0666);
      INFO(path << ", flags " << flags);
      CHECK((ours < 0 ? ours : tailorfs_close(library, ours)) == expected);
    }
  }
  struct stat status{};
  CHECK(library.read_file("../to-dir/to-file") == "data");
  CHECK(tailorfs_stat(library, "dir/made", &status) == 0);
  CHECK(tailorfs_lstat(library, "to-dir", &status) == 0);
  CHECK(S_ISLNK(status.st_mode));
  CHECK(tailorfs_stat(library, "absolute/file", &status) == -EXDEV);
  CHECK(tailorfs_stat(library, "", &status) == -ENOENT);
  CHECK(tailorfs_stat(library, nullptr, &status) == -EFAULT);
  CHECK(tailorfs_open(library, "fifo", O_RDONLY, 0) == -ENXIO);
  CHECK(tailorfs_open(library, "dir", O_RDWR | O_TMPFILE, 0) == -EINVAL);
  CHECK(tailorfs_mkdir(library, "dir", 0777) == -EEXIST);
  CHECK(tailorfs_unlink(library, "dir") == -EISDIR);
  CHECK(tailorfs_rmdir(library, "to-dir") == -ENOTDIR);
  CHECK(tailorfs_rename(library, "dir", "dir/inside") == -EINVAL);
  CHECK(tailorfs_rename(library, "dir/file", "dir") == -EISDIR);

  char byte = 0;
  const int reading = library.open("dir/file", O_RDONLY);
  const int writing = library.open("dir/file", O_WRONLY);
  CHECK(tailorfs_write(library, reading, &byte, 1) == -EBADF);
  CHECK(tailorfs_ftruncate(library, reading, 0) == -EINVAL);
  CHECK(tailorfs_pread(library, reading, &byte, 1, -1) == -EINVAL);
  CHECK(tailorfs_lseek(library, reading, -1, SEEK_SET) == -EINVAL);
  CHECK(tailorfs_lseek(library, reading, INT64_MAX, SEEK_END) == -EOVERFLOW);
  CHECK(tailorfs_read(library, writing, &byte, 1) == -EBADF);
  CHECK(tailorfs_pwrite(library, writing, &byte, 1, INT64_MAX) == -EFBIG);
  CHECK(tailorfs_read(library, library.open("dir", O_RDONLY), &byte, 1) == -EISDIR);
  CHECK(tailorfs_close(library, reading) == 0);
  CHECK(tailorfs_close(library, reading) == -EBADF);
  CHECK(tailorfs_close(library, -1) == -EBADF);
}

TEST_CASE(
    "under a delegation the library's cached calls stay in the process, and a recall reaches it while it is busy") {
  Session session(kLibraryDelaying);
  Library ours(session.new_client());
  Library theirs(session.new_client());
  CHECK(tailorfs_mkdir(ours, "folder", 0777) == 0);
  ours.write_file("folder/file", "first");
  CHECK(theirs.read_file("folder/file") == "first");  // `ours` has delayed that, and is in no call.

  struct stat status{};
  const auto use_the_cache = [&] {
    CHECK(theirs.read_file("folder/file") == "first");
    CHECK(tailorfs_stat(theirs, "folder/file", &status) == 0);
    CHECK(tailorfs_stat(theirs, "folder/missing", &status) == -ENOENT);
  };
  REQUIRE(eventually([&] { return theirs.calls_during(use_the_cache).empty(); }));
  CHECK(theirs.calls_during(use_the_cache) == Calls());

  // Were the recall not served, the write would wait for the lease, which is longer than our patience.
  auto reader = std::async(std::launch::async, [&] {
    const int fd = theirs.open("folder/file", O_RDONLY);
    for (char first = 0; first != 'S';) must_succeed(tailorfs_pread(theirs, fd, &first, 1, 0), "reading");
  });
  CHECK(time_of([&] { ours.write_file("folder/file", "Second"); }) < kPatience);
  CHECK(reader.wait_for(kPatience) == std::future_status::ready);
}

TEST_CASE("a library call that waits for the server holds up no other thread") {
  Session session(with_link({.consistency = "delegation"}));
  Library library(session.new_client());
  library.write_file("cached", "here");
  CHECK(library.read_file("cached") == "here");
  session.wan().cut(netem::Relay::Cut::silent);
  auto held = std::async(std::launch::async, [&] { return tailorfs_mkdir(library, "folder", 0777); });
  CHECK(is_held(held));
  CHECK(library.read_file("cached") == "here");
  session.wan().restore();
  CHECK(held.get() == 0);
}

TEST_CASE("threads share a library session and a descriptor's offset") {
  constexpr int kThreads = 6;
  constexpr int kRounds = 25;
  Session session(kLibraryDelaying);
  Library library(session.new_client());
  const int shared = library.open("shared", O_WRONLY | O_CREAT);
  std::atomic<int> wrong = 0;
  in_threads(kThreads, [&](int me) {
    const std::string name = std::to_string(me);
    for (int round = 0; round < kRounds; ++round) {
      const std::string content = random_bytes(round * 5000, me);
      library.write_file(name, content);
      wrong += library.read_file(name) != content || tailorfs_write(library, shared, name.data(), 1) != 1;
    }
  });
  CHECK(wrong == 0);
  const std::string marks = library.read_file("shared");
  for (int me = 0; me < kThreads; ++me) CHECK(std::ranges::count(marks, '0' + me) == kRounds);
}

TEST_CASE("appends through the library are atomic across clients") {
  constexpr int kClients = 3;
  constexpr int kLines = 20;
  Session session(each_library_session());
  std::list<Library> clients;
  for (int i = 0; i < kClients; ++i) clients.emplace_back(session.new_client());
  const auto line_of = [](int writer, int number) {
    return fmt::format("{} {} {}\n", writer, number, std::string(number == 7 ? 300 * KiB : number, 'a' + writer));
  };
  in_threads(2 * kClients, [&](int me) {
    const Library& library = *std::next(clients.begin(), me / 2);
    const int fd = library.open("log", O_WRONLY | O_CREAT | O_APPEND);
    for (int i = 0; i < kLines; ++i) {
      const std::string line = line_of(me, i);
      must_succeed(tailorfs_write(library, fd, line.data(), line.size()), "appending");
      if (i % 2 == me % 2) must_succeed(tailorfs_fsync(library, fd), "syncing");
    }
    must_succeed(tailorfs_close(library, fd), "closing");
  });

  // Every line is whole, and each writer's come in their order.
  const std::string log = clients.front().read_file("log");
  std::map<int, int> seen;
  for (std::string_view rest = log; !rest.empty();) {
    const int writer = rest.front() - '0';
    const std::string line = line_of(writer, seen[writer]++);
    REQUIRE(difference(rest.substr(0, line.size()), line) == "");
    rest.remove_prefix(line.size());
  }
  for (int writer = 0; writer < 2 * kClients; ++writer) CHECK(seen[writer] == kLines);

  const int fd = clients.back().open("log", O_RDWR | O_APPEND);
  CHECK(read_some(clients.back(), fd, 1) == log.substr(0, 1));
  CHECK(tailorfs_write(clients.back(), fd, "end", 3) == 3);
  CHECK(tailorfs_lseek(clients.back(), fd, 0, SEEK_CUR) == std::ssize(log) + 3);
  for (Library& library : clients) CHECK(library.disconnect() == 0);
  CHECK(difference(read_file(session.at_origin("log")), log + "end") == "");
}

TEST_CASE("a write that the origin refuses is the error of the library's close, or else of its disconnect") {
  const std::string small = scratch_folder("small");
  shell(small, "mount -t tmpfs -o size=64k small .");
  Session session({.consistency = "delegation", .settings = {{"server.export", small}}});
  Library library(session.new_client());
  const std::string data = random_bytes(200 * KiB);
  const int closed = library.open("closed", O_WRONLY | O_CREAT);
  const int forgotten = library.open("forgotten", O_WRONLY | O_CREAT);
  for (const int fd : {closed, forgotten})
    CHECK(tailorfs_write(library, fd, data.data(), data.size()) == std::ssize(data));
  CHECK(tailorfs_close(library, closed) == -ENOSPC);
  CHECK(library.disconnect() == -ENOSPC);
  CHECK(std::string(tailorfs_last_error()).ends_with("No space left on device"));
}

TEST_CASE("under whole-file, a file that is open in the library keeps its version, and the last close wins") {
  Session session({.consistency = "whole-file"});
  Library ours(session.new_client());
  Library theirs(session.new_client());
  ours.write_file("file", "first");
  const int reading = ours.open("file", O_RDONLY);
  const int writing = ours.open("file", O_WRONLY);
  CHECK(tailorfs_write(ours, writing, "F", 1) == 1);
  theirs.write_file("file", "the second");
  CHECK(read_some(ours, reading, 99).ends_with("irst"));
  CHECK(theirs.read_file("file") == "the second");
  CHECK(tailorfs_close(ours, writing) == 0);
  CHECK(theirs.read_file("file") == "First");
}

TEST_CASE("flush sends what a library has written to a file that is still open") {
  Session session(kLibraryDelaying);
  Library library(session.new_client());
  const std::string data = random_bytes(MiB);
  CHECK(tailorfs_write(library, library.open("file", O_WRONLY | O_CREAT), data.data(), data.size()) ==
        std::ssize(data));
  output_of(library.invocation().command("flush"));
  CHECK(difference(read_file(session.at_origin("file")), data) == "");
}

}  // namespace
}  // namespace tailorfs::lab

// libtirpc decodes all padding into one static buffer, which nothing reads. Sessions of one process share that.
// NOLINTNEXTLINE(bugprone-reserved-identifier, readability-identifier-naming)
extern "C" const char* __tsan_default_suppressions() { return "called_from_lib:libtirpc.so\n"; }
