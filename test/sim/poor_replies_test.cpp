// Successes that lack what they should carry. Each must end in a result or an errno.
#include <cerrno>

#include "rpc/fs/walk.h"
#include "rpc/link/link_calls.h"
#include "rpc/link/whole_file.h"
#include "rpc/transport/acceptor.h"
#include "rpc/transport/compression.h"
#include "test/sim/delayed.h"
#include "test/sim/program.h"

namespace tailorfs::sim {
namespace {

// Stands between client 0 and the server, and edits the replies to chosen calls.
class ReplyEditor final : Service {
 public:
  explicit ReplyEditor(World& world)
      : world_(world), server_(world.client(0).options.server), listener_(std::move(*host().listen({"editor", 1}))) {
    scope_.spawn(accept_connections(world.runtime(), *listener_, 1, std::bind_front(&ReplyEditor::relay, this)));
    world.client(0).options.server = listener_->address();
    world.client(0).crash_and_restart(Crash::process);
    world.run_until([&] { return world.client(0).proxy().status().link.connected; });
  }

  template <class Args>
  void edit(std::function<void(typename Args::Reply&)> change) {
    edits_[link::procedure_of(Args())] = [this, change](const Call& call, Bytes results) {
      Decoder arguments(call.arguments);
      link::decode_caller(arguments);
      Args args;
      if constexpr (requires { Args::kProcedure; }) {
        args = link::decode_args<Args>(arguments);
      } else {
        args = std::get<Args>(nfs::decode_args(arguments, call.procedure).value());
      }
      Decoder in(std::move(results));
      typename Args::Reply reply = link::decode_reply(in, args);
      change(reply);
      ++edited;
      return link::answer_with(args, reply);
    };
  }
  template <class Args>
  void drop_attributes() {
    edit<Args>([](Args::Reply& reply) { reply.attributes.reset(); });
  }

  int edited = 0;

 private:
  Network& host() { return world_.network().host("editor"); }
  std::unique_ptr<Stream> framed(std::unique_ptr<Stream> stream) {
    return compress_stream(world_.runtime(), std::move(stream), std::make_shared<WireCount>());
  }

  Task<void> relay(std::unique_ptr<Stream> from_client) {
    Result<std::unique_ptr<Stream>> to_server = co_await host().connect(server_, SourcePort::any);
    Channel down(world_.runtime(), framed(std::move(from_client)));
    Channel up(world_.runtime(), framed(std::move(*to_server)));
    up_ = &up;
    Error ended;
    Scope upstream;
    upstream.spawn(assign(&ended, up.run(nullptr)));
    co_await down.run(this);
  }

  Work take(Call call) override { return {forward(std::move(call))}; }

  Task<Answer> forward(Call call) {
    const Payload arguments{call.arguments};
    const Result<Bytes> results = co_await up_->call(call, arguments);
    if (!results) co_return Answer::refuse(Refusal::system_error);
    const auto found = edits_.find(call.procedure);
    co_return found == edits_.end() ? Answer{{*results}} : found->second(call, *results);
  }

  World& world_;
  Address server_;
  std::unique_ptr<Listener> listener_;
  std::map<uint32_t, std::function<Answer(const Call&, Bytes)>> edits_;
  Channel* up_ = nullptr;
  Scope scope_;
};

TEST_CASE("a WRITE that claims to have written nothing fails") {
  World world(session(Model::close_to_open));
  ReplyEditor editor(world);
  editor.edit<WriteArgs>([](WriteReply& reply) { reply.count = 0; });
  Program program(world, 0);
  const int fd = program.open("file", O_WRONLY | O_CREAT | GENERATE(0, O_APPEND));
  program.write(fd, 0, "data");
  CHECK(program.close(fd) == -EIO);
  User user(world, 0);
  CHECK(user.call(WriteArgs{user.open("file"), 0, Stability::file_sync, Bytes("data")}).status == Status::io);
}

TEST_CASE("delayed writes can be read when ACCESS comes without attributes") {
  World world(writing_back());
  ReplyEditor editor(world);
  const Handle file = User(world, 0).create("file", "delayed");
  editor.drop_attributes<AccessArgs>();
  CHECK(User(world, 0, kRoot).read(file) == "delayed");
  CHECK(editor.edited > 0);
}

TEST_CASE("a truncating create fails when its reply names no file") {
  World world(GENERATE(writing_back(), session(Model::whole_file)));
  put_old(world, "file", "old");
  ReplyEditor editor(world);
  editor.edit<CreateArgs>([](CreateReply& reply) { reply.file.reset(), reply.attributes.reset(); });
  User user(world, 0);
  CreateArgs args{user.root(), "file", FileType::regular, {.size = 0}};
  args.mode = CreateMode::unchecked;
  CHECK(user.call(args).status == Status::stale);
  CHECK(world.client(0).calls("SETATTR") == 0);
}

TEST_CASE("the fetch of a whole file ends, whatever its replies lack") {
  World world(session(Model::whole_file));
  put_old(world, "file", pattern(MiB));
  ReplyEditor editor(world);
  editor.drop_attributes<ReadArgs>();
  Program program(world, 0);
  SECTION("a snapshot makes up for READs without attributes") { CHECK(same(program.read_file("file"), pattern(MiB))); }
  SECTION("a snapshot without attributes") {
    editor.drop_attributes<link::SnapshotArgs>();
    CHECK(program.try_open("file", O_RDONLY) == -EIO);
  }
  SECTION("a snapshot without its data") {
    editor.edit<link::SnapshotArgs>([](link::DataReply& reply) { reply.data = Bytes(); });
    CHECK(program.try_open("file", O_RDONLY) == -EIO);
  }
}

TEST_CASE("a store sends everything when digests come without attributes") {
  World world(session(Model::whole_file));
  const std::string old = pattern((link::kDigestsPerCall + 1) * link::kStoreBlock);
  put_old(world, "file", old);
  ReplyEditor editor(world);
  const int first_poor = GENERATE(0, 1);
  editor.edit<link::DigestArgs>([&](link::DataReply& reply) {
    if (editor.edited >= first_poor) reply.attributes.reset();
  });
  Program(world, 0).write_file("file", old + "more");
  CHECK(same(world.tree().content("file").value(), old + "more"));
  CHECK(editor.edited > first_poor);
}

}  // namespace
}  // namespace tailorfs::sim
