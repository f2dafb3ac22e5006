// What one end of the link does with a call that the other does not know, refuses, or answers with nonsense.
#include <fmt/format.h>

#include "rpc/link/sharing.h"
#include "test/sim/go_between.h"
#include "test/sim/holding.h"
#include "test/sim/raw_client.h"

namespace tailorfs::sim {
namespace {

Answer any_bad_answer() {
  const Refusal refusal = GENERATE(Refusal::no_such_procedure, Refusal::system_error, Refusal::none);
  UNSCOPED_INFO("refusal " << static_cast<int>(refusal));
  return Answer::refuse(refusal);  // Without a refusal it is too short to be read.
}

TEST_CASE("a call that the server refuses fails alone, and the connection lives on") {
  World world(session(Model::delegation));
  put_old(world, "file", "content");
  GoBetween between(world);
  between.step_in();
  User user(world, 0);
  const RenameArgs rename{user.root(), "file", user.root(), "moved"};
  between.answers[link::procedure_of(rename)] = any_bad_answer();

  const auto refused = user.begin(rename);
  world.run_for(5s);
  REQUIRE(refused->has_value());
  CHECK((*refused)->status == Status::server_fault);
  CHECK(between.calls[link::procedure_of(rename)] == 1);
  CHECK(user.read("file") == "content");
  CHECK(world.client(0).calls("HELLO") == 1);
}

TEST_CASE("a tree is read file by file if the server refuses the bulk calls") {
  WorldOptions options = session(Model::delegation);
  options.client.prefetch = Prefetch::tree;
  if (GENERATE(false, true)) options.client.peers.emplace();
  World world(options);
  for (int i = 0; i < 20; ++i) world.tree().put(fmt::format("top/d{}/f{}", i % 4, i), pattern(200 * KiB, i));
  world.run_for(3s);
  GoBetween between(world);
  between.step_in();
  const Answer answer = any_bad_answer();
  between.answers[link::FetchArgs::kProcedure] = between.answers[link::SeekArgs::kProcedure] = answer;
  if (GENERATE(false, true)) between.answers[link::TreeArgs::kProcedure] = answer;

  User user(world, 0);
  const auto listed = user.begin(ReaddirArgs{.directory = user.root(), .plus = true});
  world.run_for(5s);
  REQUIRE(world.client(0).calls("HELLO") == 1);
  CHECK(user.list("top").size() == 4);
  for (int i = 0; i < 20; ++i) CHECK(same(user.read(fmt::format("top/d{}/f{}", i % 4, i)), pattern(200 * KiB, i)));
  world.run_for(5s);
  const uint64_t calls = world.client(0).file_calls();
  CHECK(calls < 300);
  world.run_for(20s);
  CHECK(world.client(0).file_calls() == calls);
  CHECK(world.client(0).calls("HELLO") == 1);
}

TEST_CASE("delayed changes that the server refuses stay in the journal, and arrive once it takes them") {
  Holding test;
  GoBetween between(test.world);
  between.step_in();
  test.make_folder("work/second", 0777);
  test.world.run_for(1s);
  test.maker.write(test.maker.open("work/old"), 0, "new");
  test.maker.create("work/made", "made");
  REQUIRE(test.world.tree().content("work/old") == "old");
  REQUIRE(!test.world.tree().find("work/made"));
  const uint32_t procedure = GENERATE(link::ReplayArgs::kProcedure, link::NamesArgs::kProcedure);
  between.answers[procedure] = any_bad_answer();

  const auto flushed = test.client.begin_flush();
  test.world.run_for(10s);
  CHECK(test.client.calls("HELLO") == 1);
  REQUIRE(flushed->has_value());
  CHECK(!**flushed);
  CHECK(between.calls[procedure] < 20);
  between.answers.clear();
  CHECK(test.flush());
  CHECK(test.world.tree().content("work/old") == "new");
  CHECK(test.world.tree().content("work/made") == "made");
}

TEST_CASE("a client that refuses a recall holds up a writer for one lease, and shows nothing old after that") {
  World world(writing_back());
  put_old(world, "file", "old");
  GoBetween between(world);
  between.step_in();
  User holder(world, 0);
  User writer(world, 1);
  const Handle file = holder.open("file");
  REQUIRE(holder.read(file) == "old");
  between.answers[link::RecallArgs::kProcedure] = Answer::refuse(Refusal::no_such_procedure);

  const auto written = writer.begin(WriteArgs{writer.open("file"), 0, Stability::file_sync, Bytes("new")});
  const Instant limit = world.runtime().now() + kLease + 1s;
  while (!written->has_value() && world.runtime().now() < limit) world.run_for(100ms);
  REQUIRE(written->has_value());
  CHECK(holder.read(file) == "new");
  CHECK(between.calls[link::RecallArgs::kProcedure] == 1);
  CHECK(world.client(0).calls("HELLO") == 1);
}

TEST_CASE("a client that refuses to flush on request still sends its delayed writes before a reader goes on") {
  World world(writing_back());
  put_old(world, "file", "old");
  GoBetween between(world);
  between.step_in();
  User holder(world, 0);
  User reader(world, 1);
  const Handle file = holder.open("file");
  holder.write(file, 0, "new");
  REQUIRE(world.tree().content("file") == "old");
  between.answers[link::FlushArgs::kProcedure] = any_bad_answer();

  const auto read = reader.begin(ReadArgs{file, 0, 100});
  world.run_for(2 * kLease + 1s);
  REQUIRE(read->has_value());
  CHECK((*read)->data.view() == "new");
  CHECK(world.client(0).calls("HELLO") == 1);
}

TEST_CASE("the server, a client and a peer answer an unknown call with an error, and the connection lives on") {
  WorldOptions options = session(Model::delegation);
  options.client.peers.emplace();
  World world(options);
  GoBetween between(world);
  between.step_in();
  const auto dialled =
      world.begin(world.network().host("raw").connect(world.client(1).proxy().status().peers->listen, SourcePort::any));
  world.run_until([&] { return dialled->has_value(); });
  const auto to_peer = std::make_shared<Channel>(world.runtime(), std::move(***dialled));
  Error end;
  Scope running;
  running.spawn(assign(&end, to_peer->run(nullptr)));

  const std::string unknown = refusal_error(Refusal::no_such_procedure).message;
  for (const std::shared_ptr<Channel>& channel : {between.to_server, between.to_client, to_peer}) {
    const CallHeader later{link::kProgram, link::kVersion, 999};
    CHECK(world.run(channel->call(later, {Bytes("what")})).error().message == unknown);
    // Each of these two is for one of the ends only.
    const Error first = world.run(link::call(channel, link::BlockArgs{.length = 1})).error();
    const Error second = world.run(link::call(channel, link::RecallArgs())).error();
    CHECK((channel == to_peer ? second : first).message == unknown);
    CHECK(world.run(channel->call(link::kPing, {})));
  }
  CHECK(world.client(0).calls("HELLO") == 1);
}

}  // namespace
}  // namespace tailorfs::sim
