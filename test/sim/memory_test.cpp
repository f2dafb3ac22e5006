// A proxy's memory follows the files that are in use, and not those that have come and gone.
#include "test/sim/holding.h"
#include "test/sim/program.h"
#include "test/sim/site.h"
#include "test/support/heap.h"

namespace tailorfs::sim {
namespace {

// Nothing is left of it at the origin.
void use_and_remove(World& world, Program& maker, Program& reader, const std::string& folder) {
  const std::string file = folder + "/file";
  REQUIRE(maker.run(maker.front().make_directory(folder, 0755)) == 0);
  maker.write_file("own/" + folder, "nobody else reads it");
  for (const std::string content : {"first", "second"}) {
    maker.write_file(file + ".new", content);
    REQUIRE(maker.run(maker.front().rename(file + ".new", file)) == 0);
    world.run_for(2 * kInterval);
    REQUIRE(reader.read_file(file) == content);
    REQUIRE(User(world, 1).list(folder).size() == 1);
  }
  maker.write_file(file, "third");
  REQUIRE(maker.run(maker.front().remove(file, false)) == 0);
  REQUIRE(maker.run(maker.front().remove(folder, true)) == 0);
  REQUIRE(maker.run(maker.front().remove("own/" + folder, false)) == 0);
}

// The disks are on the heap too, so this is what the proxy's end frees.
size_t heap_of(Machine& machine) {
  const size_t before = test::heap_in_use();
  machine.crash(Crash::process);
  return before - test::heap_in_use();
}

// Of the maker's client, the reader's, and the server.
std::array<size_t, 3> heaps_after(const WorldOptions& options, int rounds) {
  World world(options);
  {
    Program maker(world, 0);
    Program reader(world, 1);
    REQUIRE(maker.run(maker.front().make_directory("own", 0755)) == 0);
    for (int round = 0; round < rounds; ++round) use_and_remove(world, maker, reader, std::to_string(round));
  }
  return {heap_of(world.client(0)), heap_of(world.client(1)), heap_of(world.server())};
}

TEST_CASE("files that have come and gone leave nothing in a proxy's memory", "[unsanitized]") {
  const auto [model, write_back] = GENERATE(table<Model, WriteBack>({{Model::close_to_open, WriteBack::none},
                                                                     {Model::polling, WriteBack::data},
                                                                     {Model::delegation, WriteBack::none},
                                                                     {Model::delegation, WriteBack::data},
                                                                     {Model::delegation, WriteBack::all}}));
  WorldOptions options = with_peers(session(model));
  options.client.write_back = write_back;
  options.server.rescan = kNever;
  const std::array<size_t, 3> early = heaps_after(options, 100);
  const std::array<size_t, 3> late = heaps_after(options, 350);
  for (size_t proxy = 0; proxy < early.size(); ++proxy) {
    CAPTURE(model_name(model), write_back, proxy);
    CHECK(late[proxy] < early[proxy] + 8 * KiB);
  }
}

}  // namespace
}  // namespace tailorfs::sim
