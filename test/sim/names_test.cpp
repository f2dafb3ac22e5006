#include <fmt/format.h>

#include "test/sim/holding.h"

namespace tailorfs::sim {
namespace {

TEST_CASE_METHOD(Holding, "every kind of change in a held folder costs no call, and reaches the origin in one batch") {
  make_folder("work/sub");
  const Handle file = maker.create("work/sub/file", "text");
  maker.set(file, {.mode = 0600, .mtime = {NewTime::How::given, WallTime(5s)}});
  CHECK(maker.call(LinkArgs{file, work, "link"}).ok());
  CHECK(maker.call(symlink_args(work, "symlink", "sub")).ok());
  maker.rename("work/sub", "work/moved");
  CHECK(maker.call(RemoveArgs{work, "moved", true}).status == Status::not_empty);
  CHECK(maker.call(CreateArgs{work, "link", FileType::regular, {.mode = 0644}}).status == Status::exists);
  CHECK(maker.list("work") == std::set<std::string>{"first", "link", "moved", "old", "symlink"});
  CHECK(maker.read("work/link") == "text");
  CHECK(new_calls() == 0);
  CHECK(client.proxy().status().dirty_bytes > 0);
  CHECK(!world.tree().find("work/moved"));

  REQUIRE(flush());
  CHECK(client.calls("NAMES") <= 2);
  CHECK(client.proxy().status().dirty_bytes == 0);
  CHECK(world.tree().dump("work/moved") ==
        "work/moved/file type 1 mode 600 owner 1000:1000 links 2 mtime 5 74657874\n");
  new_calls();
  CHECK(maker.list("work/moved") == std::set<std::string>{"file"});
  CHECK(maker.read("work/moved/file") == "text");
  CHECK(new_calls() == 0);
}

TEST_CASE_METHOD(Holding, "a new file keeps its handle, id, times and cookie for everybody, also after restarts") {
  const Handle file = maker.create("work/new", "text");
  const auto identity = [&](User& user) {
    const ReaddirReply page = user.call(ReaddirArgs{.directory = work, .plus = true});
    const DirectoryEntry& entry = *std::ranges::find(page.entries, "new", &DirectoryEntry::name);
    const Attributes now = user.stat(file);
    const Attributes folder = user.stat(work);
    return std::tuple(*entry.file, entry.cookie, entry.file_id, now.file_id, now.mtime, now.ctime, folder.mtime,
                      folder.ctime);
  };
  const auto shown = identity(maker);
  CHECK((identity(other) == shown));
  REQUIRE(flush());
  CHECK((identity(maker) == shown));
  world.server().save_and_restart();
  client.crash_and_restart();
  CHECK((identity(maker) == shown));
  CHECK((identity(other) == shown));
}

TEST_CASE("a folder that has moved lists its new parent as dot-dot, for everybody") {
  WorldOptions options = session(any_model());
  if (options.server.terms.model == Model::delegation && GENERATE(false, true)) options = delaying_names();
  Holding test(options);
  const Handle folder = test.make_folder("work/folder");
  const auto listed_parent = [&](User& user) {
    user.stat(folder);
    const ReaddirReply page = user.call(ReaddirArgs{.directory = folder, .plus = true});
    return std::ranges::find(page.entries, "..", &DirectoryEntry::name)->file_id;
  };
  for (User* user : {&test.other, &test.maker}) REQUIRE(listed_parent(*user) == user->stat(test.work).file_id);
  test.maker.rename("work/folder", "work/first/folder");
  REQUIRE(test.flush());
  wait_out_promise(test.world);
  for (User* user : {&test.other, &test.maker})
    CHECK(listed_parent(*user) == user->stat(user->open("work/first")).file_id);
}

TEST_CASE_METHOD(Holding, "a new file's mode, owner and times travel with its create") {
  const Handle file = *maker.call(CreateArgs{work, "file", FileType::regular, {.mode = 0600}}).file;
  maker.set(file, {.mtime = {NewTime::How::given, WallTime(5s)}});
  maker.set(file, {.uid = kOwner.uid, .gid = kOwner.gid});
  maker.set(file, {.mode = 0644});
  CHECK(client.proxy().status().dirty_names == 1);
  REQUIRE(flush());
  CHECK(world.origin().calls("SETATTR") <= 1);  // For the folder's time.
  CHECK(other.stat(other.open("work/file")).mode == 0644);
}

TEST_CASE("a power cut does not put a folder's mtime back to before a change that went through") {
  WorldOptions options = delaying_names();
  options.seed = GENERATE(range(1, 9));
  Holding held(options);
  held.make_folder("work/delayed");
  REQUIRE(held.maker.call(CreateArgs{held.work, "fifo", FileType::fifo, {.mode = 0600}}).ok());
  const WallTime shown = held.maker.stat(held.work).mtime;
  held.client.crash(Crash::machine);
  held.client.start();
  CHECK(held.maker.stat(held.work).mtime == shown);
}

TEST_CASE_METHOD(Holding, "a chmod of a delayed file does not put its folder's mtime back to that file's birth") {
  const Handle file = maker.create("work/file", "");
  world.run_for(1s);
  const Handle later = make_folder("work/later");
  // This goes through, so its folder is flushed.
  REQUIRE(maker.call(CreateArgs{later, "fifo", FileType::fifo, {.mode = 0600}}).ok());
  const WallTime shown = maker.stat(work).mtime;
  REQUIRE(maker.call(SetattrArgs{file, {.mode = 0600}}).ok());
  REQUIRE(client.proxy().status().dirty_names == 1);
  REQUIRE(flush());
  CHECK(other.stat(work).mtime == shown);
}

TEST_CASE_METHOD(Holding, "temporary files and folders never cross the link") {
  const uint64_t creates = world.origin().calls("CREATE") + world.origin().calls("MKDIR");
  make_folder("work/temp");
  for (int round = 0; round < 50; ++round) {
    maker.create("work/temp/a", pattern(100 * KiB, round));
    maker.rename("work/temp/a", "work/temp/b");
  }
  maker.remove("work/temp/b");
  CHECK(maker.call(RemoveArgs{work, "temp", true}).ok());
  CHECK(client.proxy().status().dirty_names == 1);

  const uint64_t bytes = client.path().bytes_up();
  REQUIRE(flush());
  CHECK(client.path().bytes_up() - bytes < 1000);
  CHECK(world.origin().calls("CREATE") + world.origin().calls("MKDIR") == creates);
}

TEST_CASE_METHOD(Holding, "a file that is saved again and again is whole at the origin at every moment") {
  const std::string last = pattern(300 * KiB, 9);
  for (int round = 0; round < 10; ++round) {
    maker.create("work/next", pattern(300 * KiB, round));
    maker.rename("work/next", "work/old");
  }
  const bool crashes = GENERATE(false, true);
  if (crashes) client.crash_and_restart();
  const Pending<Result<void>> flushed = client.begin_flush();
  std::set<std::string> contents;
  world.run_until([&] {
    contents.insert(world.tree().content("work/old").value_or("missing"));
    return flushed->has_value();
  });
  CHECK(**flushed);
  CHECK((contents == std::set<std::string>{"old", last}));
  CHECK(world.origin().calls("RENAME") == 1);
}

TEST_CASE("a file that is saved again and again still reaches the origin within flush_after") {
  WorldOptions options = delaying_names();
  options.client.flush_after = 10s;
  Holding held(options);
  for (int second = 0; second < 30; ++second) {
    held.maker.create("work/next", std::to_string(second));
    held.maker.rename("work/next", "work/old");
    held.world.run_for(1s);
  }
  const std::string saved = *held.world.tree().content("work/old");
  REQUIRE(saved != "old");
  CHECK(std::stoi(saved) >= 20);
}

TEST_CASE_METHOD(Holding, "a flush leaves at the origin each file that came before it, or what has replaced that") {
  for (int index = 0; index < 600; ++index) maker.create("work/" + std::to_string(index), "first");
  client.path().cut(Cut::silent);
  const Pending<Result<void>> flushed = client.begin_flush();
  world.run_for(10ms);
  for (const std::string path : {"work/0", "work/599"}) {
    maker.create("work/next", "second");
    maker.rename("work/next", path);
  }
  client.path().restore();
  REQUIRE(world.finish(flushed));
  for (const std::string path : {"work/0", "work/599"}) {
    const std::string content = world.tree().content(path).value_or("missing");
    CAPTURE(path, content);
    CHECK((content == "first" || content == "second"));
  }
}

TEST_CASE_METHOD(Holding, "a refused change of owner leaves a new file's ctime alone") {
  const Handle file = maker.create("work/new");
  const WallTime shown = maker.stat(file).ctime;
  CHECK(!maker.call(SetattrArgs{file, {.uid = 1001}}).ok());
  CHECK(maker.stat(file).ctime == shown);
}

TEST_CASE_METHOD(Holding, "another client waits only for the changes that its access depends on") {
  const Handle small = make_folder("work/small");
  make_folder("work/large");
  REQUIRE(flush());
  maker.create("work/small/wanted", "text");
  for (int index = 0; index < 300; ++index) maker.create("work/large/" + std::to_string(index), "text");

  const LookupReply found = other.call(LookupArgs{small, "wanted"});
  REQUIRE(found.ok());
  CHECK(other.read(found.file) == "text");
  CHECK(!world.tree().find("work/large/0"));
}

TEST_CASE_METHOD(Holding, "a listing that a flush overtakes still shows the changes that came before it") {
  other.create("busy", "delayed");
  maker.set(work, {.mode = 0750});
  REQUIRE(client.proxy().status().dirty_names == 1);
  world.client(1).path().cut(Cut::silent);
  const auto listing = maker.begin(ReaddirArgs{.directory = maker.root(), .plus = true});
  world.run_for(500ms);
  REQUIRE(flush());
  REQUIRE(!listing->has_value());
  world.client(1).path().restore();
  const ReaddirReply page = world.finish(listing);
  CHECK(std::ranges::find(page.entries, "work", &DirectoryEntry::name)->attributes->mode == 0750);
}

TEST_CASE_METHOD(Holding, "another client cannot remove a folder that has delayed files in it") {
  const Handle folder = make_folder("work/folder");
  REQUIRE(flush());
  CHECK(other.call(LookupArgs{work, "old"}).ok());
  maker.create("work/folder/file");
  REQUIRE(client.proxy().status().dirty_names == 1);
  CHECK(other.call(RemoveArgs{work, "folder", true}).status == Status::not_empty);
  CHECK(other.call(LookupArgs{folder, "file"}).ok());
}

TEST_CASE_METHOD(Holding, "a lock by mkdir has one holder at a time, and its folder goes back to write-through") {
  const CreateArgs lock{work, "lock", FileType::directory, {.mode = 0755}};
  const RemoveArgs unlock{work, "lock", true};
  for (int round = 0; round < 20; ++round) {
    const auto ours = maker.begin(lock);
    const auto theirs = other.begin(lock);
    const bool we_won = world.finish(ours).ok();
    REQUIRE(world.finish(theirs).ok() != we_won);
    if (round > 2) CHECK(world.tree().find("work/lock"));
    REQUIRE((we_won ? maker : other).call(unlock).ok());
  }
}

TEST_CASE_METHOD(Holding, "what the client cannot be sure of is asked, after what it depends on") {
  const Handle folder = make_folder("work/folder", 0777);
  SECTION("another user's first create") {
    User guest(world, 0, {.uid = 1001, .gid = 1001});
    CHECK(guest.stat(guest.create("work/folder/file")).uid == 1001);
  }
  SECTION("a set-user-id bit") {
    CHECK(maker.call(CreateArgs{folder, "file", FileType::regular, {.mode = 04755}}).ok());
  }
  SECTION("a link into a folder that another client reads") {
    maker.create("work/folder/file");
    other.list("");
    CHECK(maker.call(LinkArgs{maker.open("work/folder/file"), maker.root(), "link"}).ok());
  }
  CHECK(world.tree().find("work/folder/file"));
}

TEST_CASE_METHOD(Holding, "an origin that is nearly full is asked, so the program hears of it") {
  world.tree().set_full(true);
  world.run_for(2min);
  CHECK(maker.call(CreateArgs{work, "file", FileType::regular, {.mode = 0644}}).status == Status::no_space);
}

TEST_CASE_METHOD(Holding, "a resend of a delayed change gets the first answer, also after a crash") {
  const CreateArgs create{work, "once", FileType::regular, {.mode = 0644}};
  const RemoveArgs remove{work, "old"};
  const Handle file = *maker.call(create, {{1, 1}}).file;
  REQUIRE(maker.call(remove, {{2, 2}}).ok());
  REQUIRE(client.proxy().status().dirty_names == 2);
  if (GENERATE(false, true)) client.crash_and_restart(Crash::process);
  CHECK((maker.call(create, {{1, 1}}).file == file));
  CHECK(maker.call(remove, {{2, 2}}).ok());
  CHECK(maker.call(remove, {{3, 3}}).status == Status::no_entry);
}

TEST_CASE("removing a tree from the origin waits for a few calls, whatever its size") {
  World world(delaying_names());
  for (int index = 0; index < 600; ++index) world.tree().put(fmt::format("tree/{}/{}", index % 30, index), "text");
  world.run_for(3s);
  User user(world, 0);
  for (const std::string& folder : user.list("tree")) {
    for (const std::string& name : user.list("tree/" + folder)) user.remove(fmt::format("tree/{}/{}", folder, name));
    REQUIRE(user.call(RemoveArgs{user.open("tree"), folder, true}).ok());
  }
  REQUIRE(world.run(world.client(0).proxy().flush()));
  CHECK(world.tree().dump("tree").empty());
  CHECK(world.client(0).file_calls() - world.client(0).calls("NAMES") < 20);
  CHECK(world.client(0).calls("NAMES") <= 630 / 64 + 1);
}

TEST_CASE("a hundred programs that create in one far folder are soon answered locally") {
  WorldOptions options = delaying_names();
  options.path.round_trip = 200ms;
  World world(options);
  User user(world, 0);
  const auto create_many = [](FileSystem* files, Handle folder, int program) -> Task<int> {
    int made = 0;
    for (int index = 0; index < 20; ++index) {
      const CreateArgs args{folder, fmt::format("{}-{}", program, index), FileType::regular, {.mode = 0644}};
      const Caller caller{kOwner};
      const CreateReply reply = co_await files->call(caller, args);
      made += reply.ok() ? 1 : 0;
    }
    co_return made;
  };
  const Instant start = world.runtime().now();
  std::vector<Pending<int>> programs;
  for (int program = 0; program < 100; ++program)
    programs.push_back(world.begin(create_many(&world.client(0).mount(), user.root(), program)));
  for (const Pending<int>& program : programs) CHECK(world.finish(program) == 20);
  CHECK(world.client(0).calls("CREATE") <= 200);
  CHECK(100 * 20 / to_seconds(world.runtime().now() - start) >= 200);
}

}  // namespace
}  // namespace tailorfs::sim
