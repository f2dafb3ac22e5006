// What lets two releases share a link: features in HELLO, and extensions after a message.
#include "common/base/pack.h"
#include "rpc/link/sharing.h"
#include "rpc/wire/extensions.h"
#include "test/sim/go_between.h"
#include "test/sim/holding.h"
#include "test/sim/raw_client.h"

namespace tailorfs::sim {

// A call of some later release.
struct LaterArgs {
  using Reply = link::Empty;
  static constexpr uint32_t kProcedure = 999;
  static constexpr link::Feature kNeeds{63};
};

}  // namespace tailorfs::sim

namespace tailorfs::link {

template <>
void encode_args(Encoder& /*out*/, const sim::LaterArgs& /*args*/) {}
template <>
Empty decode_reply(Decoder& /*in*/, const sim::LaterArgs& /*args*/) {
  return {};
}

}  // namespace tailorfs::link

namespace tailorfs::sim {
namespace {

constexpr uint32_t kHello = link::HelloArgs::kProcedure;

std::string extension_bytes(uint32_t kind, const std::string& body) { return pack(1U, kind, 0U, body); }

TEST_CASE("HELLO tells each end's features, and a value that changes with each start of the client") {
  World world(session(Model::delegation, 1));
  GoBetween between(world);
  std::vector<link::HelloArgs> hellos;
  bool is_call = false;
  between.rewrite = [&](uint32_t procedure, const Bytes& message) {
    if (procedure != kHello) return Payload{message};
    Decoder in(message);
    if ((is_call = !is_call)) hellos.push_back(link::decode_args<link::HelloArgs>(in));
    CHECK(message.view()
              .substr(message.size() - GoBetween::kGreetingSize)
              .starts_with(pack(1U, 1U, 0U, 16U, link::kOurFeatures.bits)));
    return Payload{message};
  };
  between.step_in();
  between.to_client->close({ECONNRESET, "cut"});
  world.run_for(1s);
  between.step_in();

  REQUIRE(hellos.size() == 3);
  CHECK(hellos[0].start != 0);
  CHECK(hellos[1].start == hellos[0].start);
  CHECK(hellos[2].start != hellos[0].start);
  CHECK(hellos[2].client == hellos[0].client);
}

TEST_CASE("a new call is sent only to an end that has announced it") {
  World world(session(Model::close_to_open, 1));
  GoBetween between(world);
  const bool announces = GENERATE(false, true);
  between.rewrite = [&](uint32_t procedure, const Bytes& message) {
    if (procedure != kHello) return Payload{message};
    // A later release, whose greeting has grown too.
    const std::string greeting = pack(link::Features::of({LaterArgs::kNeeds}).bits, uint64_t{5}, 6U);
    const std::string list = extension_bytes(77, "what") + extension_bytes(1, greeting) + pack(0U);
    return Payload{GoBetween::without_greeting(message), Bytes(announces ? list : "")};
  };
  between.answers[LaterArgs::kProcedure] = Answer();

  RawClient client(world, world.client(0).options.server);
  const Result<link::Empty> reply = world.finish(client.begin(LaterArgs()));
  CHECK(reply.error().code == (announces ? 0 : ENOTSUP));
  CHECK(between.calls[LaterArgs::kProcedure] == (announces ? 1 : 0));
  CHECK(client.call(GetattrArgs{client.root}).ok());
}

TEST_CASE("a session works when every call and reply carries an extension that neither end knows") {
  WorldOptions options = delaying_names();
  options.client.prefetch = Prefetch::tree;
  const bool seeks = GENERATE(false, true);
  if (seeks) options.client.peers.emplace();
  Holding test(options);
  for (int i = 0; i < 8; ++i) put_old(test.world, fmt::format("tree/d{}/f{}", i % 2, i), pattern(1000, i));
  GoBetween between(test.world);
  between.rewrite = [](uint32_t procedure, const Bytes& message) {
    const Bytes open_ended = procedure == kHello ? message.slice(0, message.size() - 4) : message;
    return Payload{open_ended, Bytes(extension_bytes(77, "what") + pack(0U))};
  };
  between.step_in();

  CHECK(test.maker.list("tree").size() == 2);
  test.world.run_for(1s);
  for (int i = 0; i < 8; ++i) CHECK(test.maker.read(fmt::format("tree/d{}/f{}", i % 2, i)) == pattern(1000, i));
  test.make_folder("work/second", 0777);
  test.world.run_for(1s);
  test.maker.create("work/made", "made");
  CHECK(test.other.read("work/made") == "made");
  for (const char* name : {"TREE", seeks ? "SEEK" : "FETCH", "NAMES", "REPLAY"}) CHECK(test.client.calls(name) > 0);
  CHECK(between.calls[link::FlushArgs::kProcedure] > 0);
  CHECK(test.client.calls("HELLO") == 1);
}

TEST_CASE("each read of a FETCH can have an extension of its own, which an earlier reader passes over") {
  const link::FetchArgs args{
      {{Handle::copy_of("a"), 0, 5}, {Handle::copy_of("b"), 0, 5}, {Handle::copy_of("c"), 0, 5}}};
  link::FetchReply reply;
  for (const char* data : {"one", "two", "three"}) reply.reads.push_back({{{}, Attributes()}, Bytes(data)});
  constexpr link::Extensions::Kind kLater{77};
  Encoder out;
  link::encode_reply(out, args, reply);
  Coder writer(out);
  link::Extensions written(writer);
  for (uint32_t item : {0, 2}) {
    written.code(kLater, item, [&](Coder& coder) {
      for (uint32_t member : {item + 10, item + 20}) coder.number(member);
    });
  }
  written.finish();
  const Bytes message = flatten(out.finish());

  const size_t missing = GENERATE(0, 4, 8, 12);
  Decoder in(message.slice(0, message.size() - missing));
  CHECK(link::decode_reply(in, args).reads.at(2).data.view() == "three");
  Coder reader(in);
  link::Extensions found(reader);
  REQUIRE(reader.ok() == (missing == 0));
  std::array<uint32_t, 3> first_members{};
  for (uint32_t item = 0; item < 3; ++item)
    found.code(kLater, item, [&](Coder& coder) { coder.number(first_members.at(item)); });
  if (missing == 0) CHECK(first_members == std::array<uint32_t, 3>{10, 0, 12});
}

}  // namespace
}  // namespace tailorfs::sim
