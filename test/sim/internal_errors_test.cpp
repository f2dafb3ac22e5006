// An exception inside one call.
#include <cerrno>

#include "test/sim/program.h"

namespace tailorfs::sim {
namespace {

TEST_CASE("an exception in the server fails that call, and the connection lives on") {
  World world(session(any_model(), 1));
  put_old(world, "file", "content");
  User user(world, 0);
  const Handle file = user.open("file");
  const uint64_t connections = world.client(0).path().connections();

  world.runtime().allow_internal_errors(1);
  world.origin().throw_at_next("WRITE");
  CHECK(to_errno(user.call(WriteArgs{file, 0, Stability::file_sync, Bytes("CON")}).status) == EIO);
  user.write(file, 3, "TENT");
  CHECK(user.read(file) == "conTENT");
  CHECK(world.client(0).path().connections() == connections);
}

TEST_CASE("an exception in the client fails that call, through either kind of front") {
  WorldOptions options = session(Model::delegation, 1);
  options.client.write_back = WriteBack::data;
  options.through_nfs_front = true;
  World world(options);
  put_old(world, "file", "content");
  User user(world, 0);
  Program program(world, 0);
  const Handle file = user.open("file");
  const int fd = program.open("file", O_WRONLY);

  world.runtime().allow_internal_errors(2);
  world.client(0).disk().throw_at_next_write();
  CHECK(user.call(WriteArgs{file, 0, Stability::file_sync, Bytes("CON")}).status == Status::server_fault);
  world.client(0).disk().throw_at_next_write();
  program.write(fd, 0, "CON");
  CHECK(program.close(fd) == -EIO);

  user.write(file, 3, "TENT");
  REQUIRE(world.run(world.client(0).proxy().flush()));
  CHECK(world.tree().content("file") == "conTENT");
}

TEST_CASE("the simulation fails on an exception that no test has asked for") {
  World world(session(Model::delegation, 1));
  User user(world, 0);
  world.origin().throw_at_next("CREATE");
  CHECK_THROWS_AS(user.call(CreateArgs{user.root(), "file"}), Failure);
}

Task<void> throw_after(Runtime* runtime, Duration delay, int* ended) {
  co_await runtime->sleep(delay);
  ++*ended;
  throw std::out_of_range(std::to_string(*ended));
}

Task<std::string> first_failure_of_two(Runtime* runtime, int* ended) {
  Subtasks parts;
  parts.spawn(throw_after(runtime, 1s, ended));
  parts.spawn(throw_after(runtime, 2s, ended));
  try {
    co_await parts.join();
  } catch (const std::out_of_range& failure) {
    co_return failure.what();
  }
  co_return "none";
}

TEST_CASE("the first exception among the parts of a call reaches the call, once all have ended") {
  World world(session(Model::delegation, 0));
  int ended = 0;
  CHECK(world.run(first_failure_of_two(&world.runtime(), &ended)) == "1");
  CHECK(ended == 2);
}

}  // namespace
}  // namespace tailorfs::sim
