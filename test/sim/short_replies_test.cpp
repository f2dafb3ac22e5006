// Replies that can be read, and answer less than was asked.
#include "rpc/link/delayed_names.h"
#include "rpc/link/shared_trees.h"
#include "test/sim/go_between.h"
#include "test/sim/holding.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("warming fails, and asks no further, if a listing of trees has no page") {
  World world(session(Model::delegation));
  put_old(world, "top/file", "content");
  GoBetween between(world);
  between.step_in();
  between.answers[link::TreeArgs::kProcedure] = link::answer_with(link::TreeArgs(), link::TreeReply());

  WarmProgress progress;
  const WarmRequest request{kOwner, {"top"}};
  const auto warmed = world.begin(world.client(0).proxy().warm(request, &progress));
  world.run_for(5s);
  CHECK(between.calls[link::TreeArgs::kProcedure] < 3);
  REQUIRE(warmed->has_value());
  CHECK(!**warmed);
  CHECK(User(world, 0).read("top/file") == "content");
}

TEST_CASE_METHOD(Holding, "a short list of grants gives none, and a short list of outcomes retires no change") {
  GoBetween between(world);
  between.step_in();
  make_folder("work/second", 0777);
  world.run_for(1s);
  for (const uint32_t procedure : {link::DelegateArgs::kProcedure, link::TakeArgs::kProcedure})
    between.answers[procedure] = link::answer_with(link::DelegateArgs(), link::DelegateReply());
  maker.remove("work/old");
  CHECK(!world.tree().find("work/old"));
  world.run_for(1s);

  between.answers[link::NamesArgs::kProcedure] = link::answer_with(link::NamesArgs(), link::NamesReply());
  make_folder("work/second/made");
  client.begin_flush();
  world.run_for(2s);
  CHECK(client.proxy().status().dirty_names == 1);
  between.answers.clear();
  world.run_for(5s);
  CHECK(flush());
  CHECK(world.tree().find("work/second/made"));
}

}  // namespace
}  // namespace tailorfs::sim
