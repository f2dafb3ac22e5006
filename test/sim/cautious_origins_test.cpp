// Origins that promise less than they do, or leave out what they may.
#include <fmt/ranges.h>

#include "test/sim/holding.h"

namespace tailorfs::sim {
namespace {

using CallsByName = std::map<std::string, uint64_t>;

// Reads a cold tree, adds to it every kind of name, and removes it. Gives the calls for which a program waits.
CallsByName waits_of_chores(const WorldOptions& options) {
  const uint32_t links = std::max(options.quirks.claimed_links.value_or(0), 10U) + 2;
  Holding test(options);
  User& maker = test.maker;
  for (int i = 0; i < 40; ++i) test.world.tree().put(fmt::format("tree/{}/{}", i % 2, i), "text");
  test.world.run_for(1min);
  for (int i = 0; i < 40; ++i) CHECK(maker.read(fmt::format("tree/{}/{}", i % 2, i)) == "text");
  for (int i = 0; i < 40; ++i) maker.remove(fmt::format("tree/{}/{}", i % 2, i));

  const Handle file = maker.create("work/file", "text");
  for (uint32_t i = 0; i < links; ++i) {
    test.make_folder(fmt::format("work/folder{}", i));
    REQUIRE(maker.call(LinkArgs{file, test.work, fmt::format("link{}", i)}).ok());
    if (i % 10 == 0) REQUIRE(maker.call(symlink_args(test.work, fmt::format("symlink{}", i), "file")).ok());
  }
  maker.rename("work/folder0", "work/first/folder");
  maker.rename("work/first/folder", "work/back");
  REQUIRE(test.flush());
  CHECK(test.world.tree().content("work/link11") == "text");

  CallsByName calls;
  for (const char* name : {"LOOKUP", "READDIRPLUS", "TREE", "CREATE", "MKDIR", "SYMLINK", "LINK", "REMOVE", "RENAME"})
    calls[name] = test.client.calls(name);
  return calls;
}

TEST_CASE("what an origin understates or leaves out costs no more calls", "[large]") {
  static const CallsByName usual = waits_of_chores(delaying_names());
  CallsByName expected = usual;
  WorldOptions options = delaying_names();
  Quirks& quirks = options.quirks;
  SECTION("a limit of links that stands for none") { quirks.claimed_links = GENERATE(0, 8, 127, 255); }
  SECTION("a limit of links that each file has to be seen to pass") {
    quirks.claimed_links = 20;
    ++expected["MKDIR"];
    ++expected["LINK"];
  }
  SECTION("folders with one link") { quirks.counts_no_subfolders = true; }
  SECTION("no length of names") { quirks.claimed_name_length = 0; }
  SECTION("no count of space") { quirks.counts_no_space = true; }
  SECTION("no FSSTAT and no PATHCONF") { quirks.lacks_fsstat = quirks.lacks_pathconf = true; }
  SECTION("no word of links, until one of each kind is made") {
    quirks.claimed_properties = 0;
    ++expected["SYMLINK"];
    ++expected["LINK"];
  }
  SECTION("folders as large as all that is in them") { quirks.sizes_folders_by_content = true; }
  SECTION("short pages") { quirks.most_listing_bytes = 600; }
  SECTION("no READDIRPLUS") { quirks.lacks_readdirplus = true; }
  SECTION("no attributes, handles or wcc data") { options.origin.terse = true; }
  SECTION("coarse times, long handles and short writes") {
    options.origin = {.tick = 1s, .long_handles = true, .max_write = 2};
  }
  CHECK(fmt::format("{}", waits_of_chores(options)) == fmt::format("{}", expected));
}

TEST_CASE("a limit of links that the origin states is told to the program") {
  WorldOptions options = delaying_names();
  options.quirks = {.claimed_links = 20, .most_links = 20};
  Holding test(options);
  const Handle file = test.maker.create("work/file", "text");
  for (int links = 2; links <= 20; ++links) {
    REQUIRE(test.maker.call(LinkArgs{file, test.work, fmt::format("link{}", links)}).ok());
    if (links > 3) test.make_folder(fmt::format("work/folder{}", links));
  }
  CHECK(test.new_calls() == 0);
  CHECK(test.maker.call(LinkArgs{file, test.work, "more"}).status == Status::too_many_links);
  CHECK(test.maker.call(CreateArgs{test.work, "more", FileType::directory, {.mode = 0755}}).status ==
        Status::too_many_links);
  CHECK(test.flush());
}

TEST_CASE("a limit of links that the origin hides loses no data, and is told to the program from then on") {
  WorldOptions options = delaying_names();
  options.quirks = {.claimed_links = 8, .most_links = 10};
  Holding test(options);
  const Handle file = test.maker.create("work/0", "linked");
  for (int i = 1; i <= 10; ++i) REQUIRE(test.maker.call(LinkArgs{file, test.work, std::to_string(i)}).ok());
  for (int i = 0; i < 10; ++i) test.maker.remove(fmt::format("work/{}", i));
  for (int i = 0; i < 10; ++i) {
    test.make_folder(fmt::format("work/folder{}", i));
    test.maker.create(fmt::format("work/folder{}/file", i), fmt::format("text{}", i));
  }
  CHECK(!test.flush());

  CHECK(test.world.tree().content("work/9") == "linked");
  const auto conflicts = test.conflicts();
  for (int i = 0; i < 10; ++i) {
    const std::string path = fmt::format("work/folder{}/file", i);
    const auto kept = conflicts.find(path);
    CHECK((kept == conflicts.end() ? test.world.tree().content(path) : kept->second) == fmt::format("text{}", i));
  }
  test.world.run_for(10s);
  test.maker.create("work/again");
  test.world.run_for(1s);
  CHECK(test.maker.call(CreateArgs{test.work, "more", FileType::directory, {.mode = 0755}}).status ==
        Status::too_many_links);
}

}  // namespace
}  // namespace tailorfs::sim
