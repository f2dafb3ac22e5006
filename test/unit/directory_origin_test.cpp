#include "proxy-server/origin/directory_origin.h"

#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <atomic>
#include <filesystem>
#include <fstream>
#include <set>
#include <thread>

#include "common/async/event_loop.h"
#include "common/base/log_sink.h"
#include "common/storage/local_disk.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace {

std::atomic<bool> next_fsync_fails = false;

}  // namespace

// Takes the place of the C library's. As on Linux, one call gets the error, and its thread may be slow to act on it.
extern "C" int fsync(int fd) {
  if (!next_fsync_fails.exchange(false)) return static_cast<int>(syscall(SYS_fsync, fd));
  std::this_thread::sleep_for(std::chrono::milliseconds(300));
  errno = EIO;
  return -1;
}

namespace tailorfs::test {
namespace {

namespace fs = std::filesystem;

struct Export {
  Export() {
    fs::create_directory(path(""));
    restart();
  }

  void restart(bool wipe = false) {
    origin.reset();
    state.reset();
    if (wipe) fs::remove_all(folder / "state");
    state = std::move(*open_local_disk(folder / "state"));
    origin = std::move(*loop.run(open_directory_origin(loop, *state, path(""))));
    root = loop.run(origin->root());
  }

  template <class Args>
  typename Args::Reply call(Args args) {
    return loop.run(origin->call({caller}, std::move(args)));
  }
  Handle make(const Handle& directory, const std::string& name, FileType type, uint32_t mode = 0755) {
    return call(CreateArgs{directory, name, type, {.mode = mode}}).file.value();
  }
  Handle file_with(const Handle& directory, const std::string& name, const std::string& text, uint32_t mode = 0644) {
    const Handle file = make(directory, name, FileType::regular, mode);
    REQUIRE(call(WriteArgs{file, 0, Stability::unstable, Bytes(text)}).count == text.size());
    return file;
  }
  // The content, or the error.
  std::string read(const Handle& file) {
    const ReadReply reply = call(ReadArgs{file, 0, 100});
    return reply.ok() ? std::string(reply.data.view()) : describe(reply.status);
  }
  std::string path(const std::string& name) const { return folder / ("export/" + name); }

  EventLoop loop;
  TempDir folder;
  Credential caller = own_credential();
  std::unique_ptr<Disk> state;
  std::unique_ptr<FileSystem> origin;
  Handle root;
};

TEST_CASE("A directory that cannot be exported is refused with advice") {
  Export tree;
  const auto missing = tree.loop.run(open_directory_origin(tree.loop, *tree.state, tree.path("missing")));
  CHECK(missing.error().code == ENOENT);
  CHECK(missing.error().message.find("server.export") != std::string::npos);
}

TEST_CASE("The directory origin reads what it wrote, up to the end of the file") {
  Export tree;
  const Handle file = tree.file_with(tree.root, "file", "hello");
  CHECK(tree.call(WriteArgs{file, 7, Stability::file_sync, Bytes("!")}).stability == Stability::file_sync);
  CHECK(tree.read(file) == std::string("hello\0\0!", 8));
  CHECK(!tree.call(ReadArgs{file, 0, 7}).eof);
  CHECK(tree.call(ReadArgs{file, 0, 8}).eof);
  CHECK(tree.call(ReadArgs{file, UINT64_MAX, 8}).eof);
  CHECK(tree.call(WriteArgs{file, UINT64_MAX, Stability::unstable, Bytes("!")}).status == Status::file_too_big);
  CHECK(tree.call(ReadArgs{tree.root, 0, 1}).status == Status::is_directory);
}

TEST_CASE("The directory origin sets attributes, unless the guard differs") {
  Export tree;
  const Handle file = tree.file_with(tree.root, "file", "hello");
  const NewAttributes changes{.mode = 0600, .size = 2, .mtime = {NewTime::How::given, WallTime(1000s)}};
  CHECK(tree.call(SetattrArgs{file, changes, WallTime(1s)}).status == Status::not_sync);
  CHECK(tree.call(SetattrArgs{file, changes, tree.call(GetattrArgs{file}).attributes->ctime}).ok());
  const Attributes now = tree.call(GetattrArgs{file}).attributes.value();
  CHECK((now.mode == 0600 && now.size == 2 && now.mtime == WallTime(1000s)));
}

TEST_CASE("The directory origin's verifier lasts exactly as long as it runs") {
  Export tree;
  const Handle file = tree.make(tree.root, "file", FileType::regular);
  const Verifier written = tree.call(WriteArgs{file, 0, Stability::unstable, Bytes("x")}).verifier;
  CHECK(tree.call(CommitArgs{file}).verifier == written);
  tree.restart();
  const CommitReply later = tree.call(CommitArgs{file});
  CHECK((later.ok() && later.verifier != written));
}

TEST_CASE("A local COMMIT does not vouch for data whose error another call has just taken") {
  Export tree;
  const Handle file = tree.make(tree.root, "file", FileType::regular);
  const Verifier written = tree.call(WriteArgs{file, 0, Stability::unstable, Bytes("x")}).verifier;
  CommitReply commit;
  WriteReply write;
  Scope first;
  next_fsync_fails = true;
  if (GENERATE(false, true)) {
    first.spawn(assign(&commit, tree.origin->call({tree.caller}, CommitArgs{file})));
  } else {
    first.spawn(assign(&write, tree.origin->call({tree.caller}, WriteArgs{file, 1, Stability::file_sync, Bytes("y")})));
  }
  while (next_fsync_fails) tree.loop.run(tree.loop.sleep(1ms));
  const CommitReply second = tree.call(CommitArgs{file});
  tree.loop.run(first.join());
  CHECK(commit.ok() != write.ok());
  CHECK((second.ok() && second.verifier != written));
}

TEST_CASE("The directory origin warns once of each shortage of descriptors", "[unsanitized]") {
  Export tree;
  static std::atomic<int> warnings;
  warnings = 0;
  log::divert([](log::Level /*level*/, std::string_view message) {
    if (message.find("out of file descriptors") != std::string_view::npos) ++warnings;
  });
  rlimit usual{};
  getrlimit(RLIMIT_NOFILE, &usual);
  const rlimit few{3, usual.rlim_max};
  for (const Duration calm : {0ms, 1100ms}) {
    tree.loop.run(tree.loop.sleep(calm));
    setrlimit(RLIMIT_NOFILE, &few);
    const auto relief = tree.loop.after(300ms, [&] { setrlimit(RLIMIT_NOFILE, &usual); });
    CHECK(tree.call(GetattrArgs{tree.root}).ok());
    setrlimit(RLIMIT_NOFILE, &usual);
  }
  log::divert(nullptr);
  CHECK(warnings == 2);
}

TEST_CASE("A local handle is short, and outlives renames, restarts and the loss of its table") {
  Export tree;
  const Handle folder = tree.make(tree.root, "a", FileType::directory);
  const Handle file = tree.file_with(folder, "file", "text");
  CHECK(file.view().size() <= 40);
  REQUIRE(tree.call(RenameArgs{tree.root, "a", tree.root, "b"}).ok());
  CHECK(tree.read(file) == "text");

  fs::create_directories(tree.path("c/d"));
  fs::rename(tree.path("b"), tree.path("c/d/e"));
  CHECK(tree.read(file) == "text");
  for (const bool wipe : {false, true}) {
    tree.restart(wipe);
    CHECK(tree.read(file) == "text");
    CHECK(tree.call(LookupArgs{folder, "file"}).file == file);
  }
}

TEST_CASE("A local handle works while its file has any name, and is stale after that") {
  Export tree;
  const Handle file = tree.file_with(tree.root, "first", "text");
  REQUIRE(tree.call(LinkArgs{file, tree.root, "second"}).ok());
  fs::create_hard_link(tree.path("first"), tree.path("unseen"));
  for (const char* name : {"second", "first"}) {
    REQUIRE(tree.call(RemoveArgs{tree.root, name}).ok());
    CHECK(tree.read(file) == "text");
  }
  fs::remove(tree.path("unseen"));
  std::ofstream(tree.path("unseen")) << "another, perhaps in the same inode";
  CHECK(tree.call(GetattrArgs{file}).status == Status::stale);
  CHECK(tree.call(GetattrArgs{Handle::copy_of("short")}).status == Status::bad_handle);
}

TEST_CASE("Calls on a file succeed while its folder is being renamed") {
  Export tree;
  const Handle file = tree.file_with(tree.make(tree.root, "0", FileType::directory), "file", "text");
  for (int round = 0; round < 10; ++round) {
    RenameReply renamed;
    std::vector<FileReply> replies(16);
    Scope scope;
    const RenameArgs rename{tree.root, std::to_string(round), tree.root, std::to_string(round + 1)};
    scope.spawn(assign(&renamed, tree.origin->call({tree.caller}, rename)));
    for (FileReply& reply : replies) scope.spawn(assign(&reply, tree.origin->call({tree.caller}, GetattrArgs{file})));
    tree.loop.run(scope.join());
    CHECK(renamed.ok());
    CHECK(std::ranges::all_of(replies, &Reply::ok));
  }
}

TEST_CASE("Dot-dot is the parent, and the root at the root") {
  Export tree;
  const Handle outer = tree.make(tree.root, "outer", FileType::directory);
  const Handle inner = tree.make(outer, "inner", FileType::directory);
  CHECK(tree.call(LookupArgs{inner, ".."}).file == outer);
  CHECK(tree.call(LookupArgs{outer, ".."}).file == tree.root);
  CHECK(tree.call(LookupArgs{tree.root, ".."}).file == tree.root);
  const ReaddirReply listing = tree.call(ReaddirArgs{.directory = tree.root, .plus = true});
  const auto parent = std::ranges::find(listing.entries, "..", &DirectoryEntry::name);
  REQUIRE(parent != listing.entries.end());
  CHECK((parent->file == tree.root && parent->file_id == listing.attributes->file_id));
  CHECK(tree.call(LookupArgs{tree.root, "../state"}).status == Status::access);
  CHECK(tree.call(RenameArgs{outer, "inner", tree.root, ".."}).status == Status::invalid);
}

TEST_CASE("No symlink leads out of an exported directory") {
  Export tree;
  const std::string outside = tree.folder / "outside";
  std::ofstream(outside) << "private";
  const auto before = std::pair(fs::status(outside).permissions(), fs::last_write_time(outside));
  const Handle link = tree.call(CreateArgs{tree.root, "link", FileType::symlink, {}, {}, {}, outside}).file.value();
  CHECK(tree.call(ReadlinkArgs{link}).target == outside);
  CHECK(tree.call(ReadArgs{link, 0, 10}).status == Status::invalid);
  CHECK(tree.call(SetattrArgs{link, {.size = 0}}).status == Status::invalid);
  CHECK(tree.call(SetattrArgs{link, {.mode = 0, .mtime = {NewTime::How::given, WallTime(1s)}}}).ok());
  const CreateArgs truncating{tree.root, "link", FileType::regular, {.size = 0}, CreateMode::unchecked};
  CHECK(tree.call(truncating).status == Status::exists);
  CHECK(tree.call(LinkArgs{link, tree.root, "hard"}).ok());
  CHECK(fs::is_symlink(tree.path("hard")));
  CHECK(fs::file_size(outside) == 7);
  CHECK((before == std::pair(fs::status(outside).permissions(), fs::last_write_time(outside))));

  const Handle folder = tree.make(tree.root, "folder", FileType::directory);
  const Handle file = tree.file_with(folder, "file", "text");
  fs::rename(tree.path("folder"), tree.folder / "moved");
  fs::create_symlink(tree.folder / "moved", tree.path("folder"));
  CHECK(tree.call(GetattrArgs{file}).status == Status::stale);
  const Handle stand_in = tree.call(LookupArgs{tree.root, "folder"}).file;
  CHECK(tree.call(LookupArgs{stand_in, "file"}).status == Status::not_directory);
}

TEST_CASE("Each way of creating a local file treats a taken name in its own way") {
  Export tree;
  CreateArgs args{tree.root, "file", FileType::regular, {}, CreateMode::exclusive, Verifier{UINT64_MAX}};
  const Handle file = tree.call(args).file.value();
  CHECK(tree.call(args).file == file);
  args.verifier = Verifier{1};
  CHECK(tree.call(args).status == Status::exists);
  args.mode = CreateMode::guarded;
  CHECK(tree.call(args).status == Status::exists);
  args.mode = CreateMode::unchecked;
  args.attributes.size = 3;
  CHECK(tree.call(args).attributes->size == 3);
}

TEST_CASE("The directory origin makes special files, whatever the umask, and refuses bad types") {
  Export tree;
  const Handle fifo = tree.make(tree.root, "fifo", FileType::fifo, 0666);
  const Attributes made = tree.call(GetattrArgs{fifo}).attributes.value();
  CHECK((made.type == FileType::fifo && made.mode == 0666));
  CHECK(tree.call(ReadArgs{fifo, 0, 1}).status == Status::invalid);
  CHECK(tree.call(CreateArgs{tree.root, "node", FileType{}}).status == Status::bad_type);
}

TEST_CASE("A local listing in small pages gives each name once") {
  Export tree;
  std::multiset<std::string> expected{".", ".."};
  for (int i = 0; i < 100; ++i) std::ofstream(tree.path(*expected.insert(std::to_string(i)))) << i;
  std::multiset<std::string> listed;
  ReaddirArgs args{.directory = tree.root, .max_bytes = 1024, .plus = GENERATE(false, true)};
  for (ReaddirReply page; !page.eof;) {
    page = tree.call(args);
    REQUIRE(page.ok());
    for (const DirectoryEntry& entry : page.entries) {
      listed.insert(entry.name);
      args.cookie = entry.cookie;
    }
  }
  CHECK(listed == expected);
  CHECK(tree.call(ReaddirArgs{.directory = tree.root, .max_bytes = 100}).status == Status::too_small);
}

TEST_CASE("An owner may write a read-only local file, though ACCESS says no") {
  Export tree;
  fs::permissions(tree.path(""), fs::perms::all);
  tree.caller = {.uid = 1234, .gid = 1234};
  const Handle file = tree.file_with(tree.root, "file", "text", 0444);
  CHECK(tree.read(file) == "text");
  const AccessReply access = tree.call(AccessArgs{file});
  CHECK(access.granted == may::read);
  CHECK(access.attributes->mode == 0444);
}

TEST_CASE("The directory origin acts as the caller if it is root, and otherwise as itself") {
  Export tree;
  const bool as_caller = geteuid() == 0;
  const Handle secret = tree.file_with(tree.root, "secret", "text", 0640);
  const Handle shared = tree.make(tree.root, "shared", FileType::directory, 0777);
  tree.caller = {.uid = 1234, .gid = 4321};
  const Status refused = as_caller ? Status::access : Status::ok;
  CHECK(tree.call(ReadArgs{secret, 0, 1}).status == refused);
  CHECK(tree.call(AccessArgs{secret, may::read}).granted == (as_caller ? 0 : may::read));
  CHECK(tree.call(CreateArgs{tree.root, "mine"}).status == refused);
  const Attributes made = tree.call(CreateArgs{shared, "mine"}).attributes.value();
  CHECK(made.uid == (as_caller ? 1234 : geteuid()));
  CHECK(made.gid == (as_caller ? 4321 : getegid()));

  tree.caller.add_group(getegid());
  CHECK(tree.read(secret) == "text");
  tree.caller = own_credential();
  CHECK(tree.call(RemoveArgs{tree.root, "secret"}).ok());
}

TEST_CASE("Calls that reach the directory origin together each run as their own caller") {
  Export tree;
  const Handle secret = tree.file_with(tree.root, "secret", "text", 0600);
  const Credential stranger{.uid = 1234, .gid = 4321};
  const auto is_stranger = [](size_t call) { return call % 5 < 2; };
  std::vector<ReadReply> replies(64);
  Scope scope;
  for (size_t i = 0; i < replies.size(); ++i) {
    const Caller caller{is_stranger(i) ? stranger : tree.caller};
    scope.spawn(assign(&replies[i], tree.origin->call(caller, ReadArgs{secret, 0, 10})));
  }
  tree.loop.run(scope.join());
  for (size_t i = 0; i < replies.size(); ++i) {
    CHECK(replies[i].data.view() == (is_stranger(i) && geteuid() == 0 ? "" : "text"));
  }
}

TEST_CASE("A local call that is cancelled leaves those that came with it unharmed") {
  Export tree;
  const Handle file = tree.file_with(tree.root, "file", "text");
  ReadReply abandoned;
  ReadReply kept;
  Scope cancelled;
  Scope waiting;
  cancelled.spawn(assign(&abandoned, tree.origin->call({tree.caller}, ReadArgs{file, 0, 10})));
  waiting.spawn(assign(&kept, tree.origin->call({tree.caller}, ReadArgs{file, 0, 10})));
  run_ready();
  cancelled.cancel();
  tree.loop.run(waiting.join());
  CHECK(kept.data.view() == "text");
}

}  // namespace
}  // namespace tailorfs::test
