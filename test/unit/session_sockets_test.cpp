#include <arpa/inet.h>
#include <sys/socket.h>

#include <cerrno>
#include <filesystem>

#include "common/net/tcp_network.h"
#include "sessions/control/client_finder.h"
#include "sessions/control/control.h"
#include "sessions/mount/admission.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

// A loopback connection whose calling end belongs to an ordinary user.
struct UserConnection {
  UserConnection() {
    const sockaddr_in to{AF_INET, htons(listener->address().port), {htonl(INADDR_LOOPBACK)}};
    REQUIRE(fchown(caller.get(), user, -1) == 0);
    REQUIRE(connect(caller.get(), reinterpret_cast<const sockaddr*>(&to), sizeof to) == 0);
    accepted = loop.run(listener->accept());
  }

  Result<void> admit_as(uid_t own_user, const std::vector<IpRange>& allow = {}) const {
    return admit(accepted->local_address(), accepted->remote_address(), allow, own_user);
  }

  uid_t user = geteuid() == 0 ? 4242 : geteuid();
  EventLoop loop;
  std::unique_ptr<Listener> listener = std::move(*TcpNetwork(loop).listen({"127.0.0.1", 0}));
  UniqueFd caller{socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)};
  std::unique_ptr<Stream> accepted;
};

// Commands block, so they run beside the loop that answers them.
Result<std::string> ask(EventLoop& loop, const std::string& folder, const std::string& request) {
  return loop.run(loop.offload([&] { return ask_proxy(folder, request); }));
}

Task<Result<std::string>> fail_later(Runtime* runtime) {
  co_await runtime->sleep(1ms);
  co_return Error{ENOSPC, "no room"};
}

TEST_CASE("a kernel that names the owners of sockets passes the check before an NFS mount") {
  CHECK(check_local_admission());
}

TEST_CASE("the NFS port admits its own user and no other local one, whatever client.allow says") {
  const UserConnection connection;
  CHECK(connection.admit_as(connection.user));
  const Result<void> stranger = connection.admit_as(connection.user + 1, {*IpRange::parse("127.0.0.0/8")});
  REQUIRE_FALSE(stranger);
  CHECK(stranger.error().message.find("belongs to user " + std::to_string(connection.user)) != std::string::npos);
}

TEST_CASE("the NFS port refuses a connection that was closed, which the kernel shows as root's") {
  UserConnection connection;
  connection.caller = UniqueFd();
  CHECK_FALSE(connection.admit_as(connection.user));
}

TEST_CASE("the NFS port admits another host only from within client.allow") {
  const std::vector allow{*IpRange::parse("198.51.100.64/26"), *IpRange::parse("2001:db8::/32")};
  const auto admits = [&allow](const char* host) { return bool(admit({"198.51.100.1", 1}, {host, 2}, allow, 0)); };
  CHECK(admits("198.51.100.64"));
  CHECK(admits("::ffff:198.51.100.127"));
  CHECK(admits("2001:db8::7"));
  CHECK_FALSE(admits("198.51.100.63"));
  CHECK_FALSE(admits("198.51.100.128"));
  CHECK_FALSE(admits("2001:db9::7"));
}

TEST_CASE("the control socket carries answers and errors, in a folder with a path of any length") {
  EventLoop loop;
  const TempDir dir;
  const std::string folder = dir / std::string(200, 'x');
  std::filesystem::create_directory(folder);
  auto server = std::move(*ControlServer::open(loop, folder));
  server->add_query("status", [] { return "two\nlines"; });
  server->add("drain", [&loop] { return fail_later(&loop); });

  CHECK(std::filesystem::status(folder + "/control").permissions() == std::filesystem::perms(0600));
  CHECK(*ask(loop, folder, "status") == "two\nlines");
  const Error failure = ask(loop, folder, "drain").error();
  CHECK(failure.code == ENOSPC);
  CHECK(failure.message == "no room");
  CHECK(ask(loop, folder, "dance").error().code == ENOSYS);
  server.reset();
  CHECK(ask(loop, folder, "status").error().code == ESRCH);
}

TEST_CASE("an NFS mount leads to its client's folder for as long as the client runs") {
  EventLoop loop;
  const auto port = std::move(*TcpNetwork(loop).listen({"127.0.0.1", 0}));
  const std::string number = std::to_string(port->address().port);
  const Mount mount{.type = "nfs", .options = "port=" + number + ",mountport=" + number + ",addr=127.0.0.1"};
  const auto find = [&mount] { return find_client(mount); };

  Scope client;
  client.spawn(announce_client(loop, port->address(), "/some/cache"));
  CHECK(*loop.run(loop.offload(find)) == "/some/cache");
  client.cancel();
  CHECK(find().error().code == ESRCH);
}

}  // namespace
}  // namespace tailorfs::test
