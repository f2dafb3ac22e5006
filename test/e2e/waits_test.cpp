// What real proxies say of their waits, on each front.
#include <csignal>

#include "test/e2e/variants.h"
#include "test/lab/library.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

TEST_CASE("on each front, status names the path of a call that waits, and the client that it waits for") {
  Session session({.consistency = "delegation"});
  ForegroundProxy& holder = session.add_client({{"client.write_back", "data"}});
  const std::string id = holder.status().text("/id");
  NfsCaller writer(holder.endpoint());
  for (const char* name : {"fuse", "nfs", "library"}) put(writer, name, "delayed");

  const Mount& mount = session.add_mount();
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const Library library(session.new_client());
  const pid_t stopped = holder.process().pid();
  REQUIRE(kill(stopped, SIGSTOP) == 0);
  Process cat("cat", {"cat", mount / "fuse"});
  auto found = std::async(std::launch::async, [&] { find(nfs, "nfs"); });
  auto read = std::async(std::launch::async, [&] { return library.read_file("library"); });

  const std::map<std::string, const Proxy*> fronts{{"fuse", &mount}, {"nfs", &client}, {"library", &library}};
  for (const auto& [name, front] : fronts) {
    CAPTURE(name);
    const Proxy& proxy = *front;
    CHECK(eventually([&] { return proxy.status().number("/waits/causes/other_client/calls") > 0; }));
    const Json status = proxy.status();
    CHECK(status.text("/waits/calls/0/path") == "/" + name);
    CHECK(status.text("/waits/calls/0/client") == id);
    CHECK(status.text("/waits/calls/0/address").starts_with(kLoopback));
  }
  const std::string whom = "for client " + id + " at " + kLoopback;
  CHECK(holds(output_of({"tailorfs", "status", mount.path()}), whom));
  CHECK(holds(output_of({"tailorfs", "top", mount.path(), "--count", "1"}), "waiting   LOOKUP of /fuse, "));
  CHECK(holds(output_of(session.server().invocation().command("status", {"--server"})), whom));

  REQUIRE(kill(stopped, SIGCONT) == 0);
  CHECK(cat.wait() == 0);
  CHECK(read.get() == "delayed");
  CHECK(mount.status().number("/waits/waiting") == 0);
}

TEST_CASE("an ordinary user of root's mount sees that others' calls wait, but the path only of their own") {
  Session session({.consistency = "close-to-open"});
  shell(session.at_origin(), "chmod 777 .");
  const Mount& mount = session.add_mount();
  const std::string folder = mount.path();
  Process maker("maker", as_user(kAlice, {"sh", "-c", "cd $0; exec 3>secret; kill -STOP $$; echo data >&3", folder}));
  REQUIRE(eventually([&] { return holds(read_file(fmt::format("/proc/{}/stat", maker.pid())), ") T "); }));
  const auto seen_by = [&](uid_t user) { return output_of(as_user(user, {"tailorfs", "status", folder})); };
  const pid_t server = session.server().process().pid();
  REQUIRE(kill(server, SIGSTOP) == 0);
  REQUIRE(kill(maker.pid(), SIGCONT) == 0);
  CHECK(eventually([&] { return holds(seen_by(kAlice), "close of /secret"); }));
  CHECK(holds(seen_by(kBob), "close of user 4001"));
  CHECK_FALSE(holds(seen_by(kBob), "secret"));
  REQUIRE(kill(server, SIGCONT) == 0);
  CHECK(maker.wait() == 0);
}

TEST_CASE("after many small changes across a WAN, status says that they waited, and what would help") {
  Session session(with_link({.consistency = "delegation"}, 40ms));
  const Mount& mount = session.add_mount();
  shell(mount.path(), "for i in $(seq 20); do echo text >file$i; done");
  const Json status = mount.status();
  CHECK(status.number("/waits/metadata/misses") >= 20);
  CHECK(status.number("/waits/causes/changes/calls") == 40);  // Each create, and each close.
  CHECK(holds(output_of({"tailorfs", "status", mount.path()}), "`client.write_back: until-sync`"));
}

}  // namespace
}  // namespace tailorfs::lab
