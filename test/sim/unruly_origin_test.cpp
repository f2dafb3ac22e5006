// Whatever an origin answers, and whenever its files go, each call on the link ends and the proxies live on.
#include "rpc/fs/walk.h"
#include "rpc/link/sharing.h"
#include "test/sim/raw_client.h"

namespace tailorfs::sim {
namespace {

// Its symlinks are longer than NFSv3's messages allow, and listing a folder throws.
class FaultyOrigin final : public FileSystemOf<FaultyOrigin> {
 public:
  explicit FaultyOrigin(FileSystem& files) : files_(files) {}
  Task<Handle> root() override { return files_.root(); }
  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args) {
    return files_.call(caller, std::move(args));
  }
  static Task<ReadlinkReply> serve(Caller /*caller*/, ReadlinkArgs /*args*/) {
    co_return ReadlinkReply{{}, std::string(2 * kMaxPathLength, 'x')};
  }
  static Task<ReaddirReply> serve(Caller /*caller*/, ReaddirArgs /*args*/) {
    co_return std::optional<ReaddirReply>().value();
  }

 private:
  FileSystem& files_;
};

TEST_CASE("a message that is out of bounds, or a fault within the server, fails one call") {
  World world(session(Model::close_to_open, 0));
  put_old(world, "file", "content");
  FaultyOrigin origin(world.origin().files());
  MemoryDisk disk(world.runtime());
  const auto server = world.begin(ProxyServer::start(world.runtime(), disk, origin, ServerOptions()));
  world.run_until([&] { return server->has_value(); });
  const auto port = std::move(*world.network().host("faulty").listen({"", 1}));
  Scope serving;
  serving.spawn((***server)->serve(*port));
  RawClient client(world, port->address());

  CHECK(client.call(ReadlinkArgs{client.root}).status == Status::server_fault);
  world.runtime().allow_internal_errors(2);
  CHECK(client.call(ReaddirArgs{client.root}).status == Status::server_fault);
  CHECK(client.call(link::TreeArgs{{{client.root}}, KiB}).pages.at(0).reply.status == Status::server_fault);

  const link::ReplayArgs::Extent extent{0, Bytes::zeros(kMaxTransfer)};
  CHECK(world.finish(client.begin(link::ReplayArgs{.extents = {extent, extent}})).error().code == EMSGSIZE);
  CHECK(world.finish(client.begin(LookupArgs{client.root, std::string(5000, 'x')})).error().code == EMSGSIZE);
  CHECK(client.call(LookupArgs{client.root, "file"}).ok());
}

TEST_CASE("every call on the link ends well while a terse origin's files vanish under it") {
  WorldOptions options = session(any_model(), 0);
  options.origin.terse = GENERATE(false, true);
  options.path.round_trip = 0s;
  World world(options);
  RawClient client(world, {"server", 7049});
  std::vector<std::function<std::optional<Status>()>> outcomes;
  const auto begin = [&](const auto& args) {
    outcomes.emplace_back([call = client.begin(args)]() -> std::optional<Status> {
      if (!call->has_value()) return std::nullopt;
      return **call ? (**call)->status : Status::server_fault;
    });
  };

  for (uint64_t round = 1; round <= 120; ++round) {
    const std::string name = fmt::format("folder{}", round);
    world.tree().put(name + "/file", "content");
    const Handle folder = client.call(LookupArgs{client.root, name}).file;
    const LookupReply found = client.call(LookupArgs{folder, "file"});
    const Handle& file = found.file;
    const Wcc::Before base = Wcc::Before::of(found.attributes.value());
    const link::NameChange removal{.kind = link::NameChange::Kind::remove,
                                   .request = {{round, 2}},
                                   .credential = kOwner,
                                   .file = file,
                                   .from = {folder, "file"},
                                   .victim = {{file, true, base}}};
    const link::NameChange create{.kind = link::NameChange::Kind::create,
                                  .request = {{round, 3}},
                                  .credential = kOwner,
                                  .file = link::mint_handle(world.runtime()),
                                  .to = {folder, "made"}};
    link::StoreArgs store{{{{0, Bytes("stored")}}}, file};
    std::tie(store.size, store.guard) = std::pair(6, base);
    const std::vector<std::function<void()>> calls{
        [&] { begin(ReadArgs{file, 0, 100}); },
        [&] { begin(LookupArgs{folder, "file"}); },
        [&] { begin(ReaddirArgs{.directory = folder, .plus = true}); },
        [&] { begin(WriteArgs{file, 0, Stability::unstable, Bytes("written")}); },
        [&] { begin(WriteArgs{file, link::kEndOfFile, Stability::file_sync, Bytes("appended")}); },
        [&] { begin(CommitArgs{file}); },
        [&] { begin(SetattrArgs{file, {.mode = 0600, .size = 1}}); },
        [&] { begin(CreateArgs{folder, "file", FileType::regular, {}, CreateMode::unchecked}); },
        [&] { begin(CreateArgs{folder, "made", FileType::fifo}); },
        [&] { begin(LinkArgs{file, folder, "made"}); },
        [&] { begin(RenameArgs{folder, "file", folder, "made"}); },
        [&] { begin(RemoveArgs{folder, "file"}); },
        [&] { begin(link::ReplayArgs{file, base, {{1, 2}}, {{0, Bytes("replayed")}}, link::DirtyAttributes(), true}); },
        [&] { begin(link::NamesArgs{{removal, create}, {{file, kOwner}, {folder, kOwner, WallTime(1s)}}}); },
        [&] { begin(link::TreeArgs{{{folder}}, KiB}); },
        [&] { begin(link::FetchArgs{{{file, 0, 7}}}); },
        [&] { begin(link::SeekArgs{{{{file, 0, 7}, base.version}}, KiB}); },
        [&] { begin(link::DigestArgs{file, {0}}); },
        [&] { begin(link::SnapshotArgs{file, link::StagingId{round}, 0, 7}); },
        [&] { begin(store); }};
    calls[round % calls.size()]();
    calls[world.runtime().random() % calls.size()]();

    world.run_for(world.runtime().up_to(3ms));
    const Handle at_origin = world.tree().find(name).value();
    for (const char* victim : {"file", "made"}) std::ignore = world.tree().apply(kRoot, RemoveArgs{at_origin, victim});
    if (world.runtime().one_in(2)) std::ignore = world.tree().apply(kRoot, RemoveArgs{world.tree().root(), name, true});
    world.run_for(5s);
    CAPTURE(round);
    for (const auto& outcome : std::exchange(outcomes, {}))
      REQUIRE(outcome().value_or(Status::server_fault) != Status::server_fault);
  }
}

}  // namespace
}  // namespace tailorfs::sim
