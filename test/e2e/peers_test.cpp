// Real clients that supply each other, over TLS.
#include <fcntl.h>
#include <sys/mman.h>
#include <unistd.h>

#include <csignal>

#include "common/base/unique_fd.h"
#include "test/e2e/variants.h"
#include "test/lab/nfs_client.h"

namespace tailorfs::lab {
namespace {

SessionOptions with_peers(SessionOptions options) {
  options.settings["peers.listen"] = std::string(kLoopback) + ":0";
  return options;
}

uint64_t from_peers(const Proxy& client) { return client.status().number("/bytes_from_peers"); }
uint64_t from_server(const Proxy& client) { return client.status().number("/bytes_from_server"); }

std::string plant(Session& session, size_t size) {
  std::string content = random_bytes(size);
  write_file(session.at_origin("f"), content);
  let_timestamps_age();
  return content;
}

std::string read_by(const ForegroundProxy& client) { return NfsClient(client.endpoint()).read_file("/f"); }

// Figure 1 of the C2Cfs paper. Neither writer has both bytes, so neither may supply the third client.
TEST_CASE("after two peers write X and Y into one block and close, a third opens XY") {
  Session session(with_peers(each_origin(kCloseToOpen)));
  std::string content = plant(session, 4096);
  const std::array mounts{&session.add_mount(), &session.add_mount(), &session.add_mount()};
  UniqueFd first(open((*mounts[0] / "f").c_str(), O_RDWR | O_CLOEXEC));
  UniqueFd second(open((*mounts[1] / "f").c_str(), O_RDWR | O_CLOEXEC));
  for (const UniqueFd* file : {&first, &second}) {
    std::string seen(4096, 0);
    REQUIRE(pread(file->get(), seen.data(), seen.size(), 0) == 4096);
    CHECK(difference(seen, content) == "");
  }
  REQUIRE(pwrite(first.get(), "X", 1, 0) == 1);
  REQUIRE(close(first.release()) == 0);
  REQUIRE(pwrite(second.get(), "Y", 1, 1) == 1);
  REQUIRE(close(second.release()) == 0);

  content.replace(0, 2, "XY");
  CHECK(difference(read_file(*mounts[2] / "f"), content) == "");
  CHECK(from_peers(*mounts[2]) == 0);
  // The third client's copy is valid, and so it joins the map.
  const ForegroundProxy& fourth = session.add_client();
  CHECK(difference(read_by(fourth), content) == "");
  CHECK(from_peers(fourth) == 4096);
  for (const Mount* mount : mounts) CHECK(difference(read_file(*mount / "f"), content) == "");
}

TEST_CASE("a second client reads from the first under every model, and the status says so") {
  Session session(
      with_peers({.consistency = GENERATE(as<std::string>(), kCloseToOpen, kPolling, "delegation", "whole-file")}));
  const std::string content = plant(session, 2 * MiB);
  const ForegroundProxy& first = session.add_client();
  const ForegroundProxy& second = session.add_client();
  for (const ForegroundProxy* client : {&first, &second}) CHECK(difference(read_by(*client), content) == "");
  CHECK(from_server(second) == 0);
  CHECK(first.status().number("/peers/bytes_served") == 2 * MiB);
  CHECK(first.ready_file().number("/peers/port") == first.status().number("/peers/port"));
  CHECK(output_of(second.invocation().command("status")).find("2 MiB from peers") != std::string::npos);
}

// Only the first store to a mapped page moves the file's times.
TEST_CASE("a cold client gets what the origin has, even after a change that its times do not show") {
  Session session(with_peers({.consistency = kCloseToOpen}));
  std::string content = plant(session, 256 * KiB);
  const UniqueFd file(open(session.at_origin("f").c_str(), O_RDWR | O_CLOEXEC));
  void* const page = mmap(nullptr, 1, PROT_WRITE, MAP_SHARED, file.get(), 0);
  REQUIRE(page != MAP_FAILED);
  const auto store = [&](char byte) { *static_cast<volatile char*>(page) = content[0] = byte; };
  store('1');
  let_timestamps_age();
  CHECK(difference(read_by(session.add_client()), content) == "");
  store('2');
  REQUIRE(munmap(page, 1) == 0);
  const ForegroundProxy& second = session.add_client();
  CHECK(difference(read_by(second), content) == "");
  CHECK(second.status().number("/peers/rejected_blocks") == 0);
}

TEST_CASE("a peer that is frozen leaves the file to the server") {
  Session session(with_peers({.consistency = kCloseToOpen}));
  const std::string content = plant(session, MiB);
  ForegroundProxy& holder = session.add_client();
  const ForegroundProxy& reader = session.add_client();
  read_by(holder);
  REQUIRE(kill(holder.process().pid(), SIGSTOP) == 0);
  CHECK(difference(read_by(reader), content) == "");
  CHECK(from_server(reader) == MiB);
  CHECK(reader.status().text("/peers/avoided/0") == holder.ready_file().text("/peers/listen"));
}

TEST_CASE("over IPv6 a client serves its peers, or warns that it listens on IPv4 alone") {
  const std::string server = "[::1]:" + std::to_string(unused_port());
  Session session({.consistency = kCloseToOpen, .settings = {{"server.listen", server}, {"client.server", server}}});
  const std::string content = plant(session, 4096);
  ForegroundProxy& deaf = session.add_client({{"peers.listen", "0.0.0.0:0"}});
  ForegroundProxy& first = session.add_client({{"peers.listen", "[::]:0"}});
  ForegroundProxy& second = session.add_client({{"peers.listen", "[::]:0"}});
  for (const ForegroundProxy* client : {&deaf, &first, &second}) CHECK(difference(read_by(*client), content) == "");
  CHECK(deaf.process().errors().find("peers.advertise") != std::string::npos);
  CHECK(first.process().errors().find("leaving peer") == std::string::npos);
  CHECK(from_peers(second) == 4096);
}

TEST_CASE("a peer's port takes only the session's key, and a port that is taken is refused by name") {
  Session session(with_peers({.consistency = kCloseToOpen}));
  const std::string address = session.add_client().ready_file().text("/peers/listen");
  Session other({.consistency = kCloseToOpen});
  const Outcome stranger = run(other.new_client({{"client.server", address}}).command("client"));
  CHECK(stranger.status == 1);
  CHECK(stranger.errors.find("another key") != std::string::npos);

  const Outcome second = run(session.new_client({{"peers.listen", address}}).command("client"));
  CHECK(second.status == 1);
  CHECK(second.errors.find("peers.listen") != std::string::npos);
}

}  // namespace
}  // namespace tailorfs::lab
