// What a session refuses, and how a proxy that cannot start says why.
#include <sys/fsuid.h>

#include <algorithm>
#include <filesystem>

#include "common/async/event_loop.h"
#include "common/net/tcp_network.h"
#include "rpc/transport/record.h"
#include "rpc/transport/tls.h"
#include "test/e2e/variants.h"

namespace tailorfs::lab {
namespace {

namespace fs = std::filesystem;

// The command must fail with one line that holds each of `phrases`.
void check_one_line(const Command& command, const std::vector<std::string>& phrases) {
  const Outcome outcome = run(command);
  CAPTURE(command, outcome.errors);
  CHECK(outcome.status == 1);
  CHECK(std::ranges::count(outcome.errors, '\n') == 1);
  for (const std::string& phrase : phrases) CHECK(outcome.errors.find(phrase) != std::string::npos);
}

// Announces a record and sends none of it. True if the proxy hangs up rather than wait for the rest.
Task<bool> hangs_up_on_record(EventLoop* loop, Network* network, uint16_t port, size_t size) {
  const Address address = {kLoopback, port};
  const auto stream = co_await network->connect(address, SourcePort::any);
  const Bytes mark = record_mark(size);
  const std::span pieces(&mark, 1);
  const Result<void> sent = co_await (*stream)->write(pieces);

  // Sooner than any time limit on an idle connection.
  bool waited = false;
  const auto limit = loop->after(3s, [&] {
    waited = true;
    (*stream)->close();
  });
  char byte = 0;
  const std::span into(&byte, 1);
  const Result<size_t> answer = co_await (*stream)->read(into);
  co_return sent && !answer && !waited;
}

TEST_CASE("a client with a wrong key or session name is refused, and told so") {
  Session session(each_origin(kCloseToOpen));
  const std::string keys = session.new_folder("keys");
  shell(keys, "umask 077; printf %064d 0 >wrong.key");
  const std::string mount_point = session.new_folder("mount");

  for (const Settings& wrong : {Settings{{"key_file", keys + "/wrong.key"}}, Settings{{"session", "other"}}}) {
    const Invocation client = session.new_client(wrong).only_for_client();
    check_one_line(client.command("check"), {"another key", "key_file"});
    check_one_line(client.command("client"), {"another key", "key_file"});
    check_one_line(client.command("mount", {mount_point}), {"another key", "key_file"});
  }
  CHECK_FALSE(is_mounted(mount_point));
  CHECK(total(session.server().calls()) == 0);

  NfsCaller nfs(session.add_client().endpoint());
  CHECK(nfs.getattr(nfs.root()).status == NFS3_OK);
}

TEST_CASE("the NFS port admits root and the proxy's own user, and no other local user") {
  SessionOptions options = each_origin(kCloseToOpen);
  options.user = kAlice;
  Session session(options);
  ForegroundProxy& client = session.add_client();
  // A socket belongs to the file-system user of the thread that makes it. The call itself claims to be root's.
  const auto admits = [port = client.port()](uid_t user) {
    setfsuid(user);
    const bool answered = static_cast<bool>(MountCaller(port).null());
    setfsuid(0);
    return answered;
  };

  CHECK_FALSE(admits(kBob));
  CHECK(admits(kAlice));
  CHECK(admits(0));
  CHECK(client.process().errors().find("user 4002") != std::string::npos);
}

TEST_CASE("a handle from another session is refused, even of the same export, and so is a damaged one") {
  Session session(each_origin(kCloseToOpen));
  write_file(session.at_origin("file"), "content");
  NfsCaller nfs(session.add_client().endpoint());
  Session other({.consistency = kCloseToOpen, .settings = {{"server.export", session.export_name()}}});
  NfsCaller other_nfs(other.add_client().endpoint());
  const FileHandle own = find(nfs, "file");

  std::vector<FileHandle> handles = {find(other_nfs, "file"), "", own.substr(0, own.size() - 1)};
  REQUIRE(open_and_read(other_nfs, handles[0]) == "content");
  for (size_t i = 0; i < own.size(); ++i) handles.emplace_back(own)[i] ^= 1;
  for (const FileHandle& handle : handles) {
    CAPTURE(to_hex(handle));
    for (const NfsReply& reply : {nfs.getattr(handle), nfs.read(handle, 0, 10), nfs.write(handle, 0, "x"),
                                  nfs.link(handle, nfs.root(), "link")}) {
      CAPTURE(reply.status);
      CHECK((reply.status == NFS3ERR_STALE || reply.status == NFS3ERR_BADHANDLE));
    }
  }
  CHECK(open_and_read(nfs, own) == "content");
}

TEST_CASE("an empty name, or one with a slash, is refused by every procedure that takes a name") {
  Session session(each_origin(kPolling));
  shell(session.at_origin(), "mkdir -p folder/empty; touch file folder/inside");
  const auto snapshot = [&] { return shell(session.at_origin(), "find . | sort"); };
  const std::string before = snapshot();
  NfsCaller nfs(session.add_client().endpoint());
  const FileHandle& root = nfs.root();
  const FileHandle file = find(nfs, "file");

  for (const char* name : {"", "folder/new", "folder/inside", "folder/empty", "../new", "new/"}) {
    CAPTURE(name);
    CHECK(nfs.lookup(root, name).status != NFS3_OK);
    CHECK(nfs.create(root, name, UNCHECKED).status != NFS3_OK);
    CHECK(nfs.mkdir(root, name).status != NFS3_OK);
    CHECK(nfs.symlink(root, name, "target").status != NFS3_OK);
    CHECK(nfs.mknod(root, name, NF3FIFO).status != NFS3_OK);
    CHECK(nfs.link(file, root, name).status != NFS3_OK);
    CHECK(nfs.rename(root, "file", root, name).status != NFS3_OK);
    CHECK(nfs.rename(root, name, root, "moved").status != NFS3_OK);
    CHECK(nfs.remove(root, name).status != NFS3_OK);
    CHECK(nfs.rmdir(root, name).status != NFS3_OK);
  }
  CHECK(snapshot() == before);
  CHECK_FALSE(fs::exists(session.at_origin("../new")));
}

TEST_CASE("the export cannot be left through a symlink or ..") {
  Session session(each_origin(kCloseToOpen));
  const std::string outside = session.new_folder("outside");
  write_file(outside + "/file", "secret");
  NfsCaller nfs(session.add_client().endpoint());
  const FileHandle& root = nfs.root();

  CHECK(nfs.lookup(root, "..").handle == root);
  for (const ListedEntry& entry : nfs.readdirplus(root, 0, 4 * KiB).entries) {
    CHECK(entry.file_id == nfs.getattr(root).attributes.fileid);
  }

  const FileHandle to_folder = nfs.symlink(root, "to-folder", outside).handle;
  REQUIRE(nfs.readlink(to_folder).data == outside);
  CHECK(nfs.lookup(to_folder, "file").status != NFS3_OK);
  CHECK(nfs.readdir(to_folder, 0, 4 * KiB).status != NFS3_OK);
  CHECK(nfs.create(to_folder, "new").status != NFS3_OK);

  const FileHandle to_file = nfs.symlink(root, "to-file", outside + "/file").handle;
  CHECK(nfs.read(to_file, 0, 10).status != NFS3_OK);
  CHECK(nfs.write(to_file, 0, "x").status != NFS3_OK);
  // These may succeed on the symlink itself.
  nfs.setattr(to_file, with_mode(0777));
  nfs.setattr(to_file, with_size(0));
  nfs.create(root, "to-file", UNCHECKED, with_size(0));
  CHECK(shell(outside, "stat -c '%n %a' *; cat file") == "file 644\nsecret");
}

TEST_CASE("an oversized record ends its connection at once, on the NFS port and on the link, and harms no other") {
  Session session(each_origin(kCloseToOpen));
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());

  std::string key = read_file(fs::path(client.invocation().session_file).replace_extension("key"));
  key.erase(key.find_last_not_of('\n') + 1);
  EventLoop loop;
  TcpNetwork tcp(loop);
  const auto tls = make_tls_network(tcp, loop, "lab", key);
  for (const size_t size : {kMaxRecord + 1, 2 * GiB - 1}) {
    CAPTURE(size);
    CHECK(loop.run(hangs_up_on_record(&loop, &tcp, client.port(), size)));
    CHECK(loop.run(hangs_up_on_record(&loop, tls.get(), session.server().port(), size)));
  }

  CHECK(open_and_read(nfs, put(nfs, "file", "content")) == "content");
  CHECK(client.status().number("/link/connections") == 1);
}

TEST_CASE("an origin that cannot be reached gives one line that says what to do") {
  Session session({.consistency = kCloseToOpen, .origin = Origin::ganesha});
  REQUIRE(session.server().stop() == 0);
  const auto server_of = [&](const std::string& origin) {
    return session.server().invocation().with({{"server.export", origin}}).command("server");
  };

  Endpoint not_exported = session.ganesha().endpoint();
  not_exported.path = session.new_folder("not-exported");
  check_one_line(server_of(not_exported.url()), {not_exported.path, "export"});
  Endpoint missing = session.ganesha().endpoint();
  missing.path += "/missing";
  check_one_line(server_of(missing.url()), {missing.path, "exists"});
  check_one_line(server_of(session.at_origin("missing")), {session.at_origin("missing"), "export"});
  session.ganesha().kill();
  check_one_line(server_of(session.export_name()), {kLoopback, "refused", "check that"});
}

TEST_CASE("a mistyped command, or a file as the mount point, gets advice that works") {
  Session session({.consistency = kCloseToOpen});
  CHECK(run({"tailorfs", "mnt"}).errors.find("did you mean 'mount'?") != std::string::npos);
  const Invocation client = session.new_client().only_for_client();
  check_one_line(client.command("mount", {client.session_file}), {"not a directory; name one"});
  check_one_line(client.command("mount", {client.session_file + ".missing"}), {"mkdir -p"});
}

TEST_CASE("a server that cannot be reached gives one line that says what to do, and no mount") {
  Session session({.consistency = kCloseToOpen});
  const std::string address = fmt::format("{}:{}", kLoopback, session.server().port());
  session.server().kill();
  const std::string mount_point = session.new_folder("mount");

  check_one_line(session.new_client().only_for_client().command("mount", {mount_point}), {address, "tailorfs server"});
  CHECK_FALSE(is_mounted(mount_point));
}

TEST_CASE("a busy port or a locked folder gives one line that says what to do, and leaves its owner alone") {
  Session session({.consistency = kCloseToOpen});
  ForegroundProxy& server = session.server();
  ForegroundProxy& client = session.add_client();
  const std::string busy = fmt::format("{}:{}", kLoopback, client.port());

  check_one_line(session.new_client({{"client.listen", busy}}).only_for_client().command("client"),
                 {busy, "--set client.listen"});
  const Settings elsewhere = {{"server.listen", busy}, {"server.state_dir", session.new_folder("state")}};
  check_one_line(server.invocation().with(elsewhere).command("server"), {busy, "--set server.listen"});

  const Invocation same_cache = session.new_client({{"client.cache_dir", client.folder()}}).only_for_client();
  const std::vector<std::string> advice = {fmt::format("process {}", client.pid()), "--set client.cache_dir"};
  check_one_line(same_cache.command("client"), advice);
  check_one_line(same_cache.command("mount", {session.new_folder("mount")}), advice);
  check_one_line(server.invocation().command("server"),
                 {fmt::format("process {}", server.pid()), "--set server.state_dir"});

  NfsCaller nfs(client.endpoint());
  CHECK(open_and_read(nfs, put(nfs, "file", "content")) == "content");
  CHECK(client.status().flag("/link/connected"));
}

TEST_CASE("an argument that can mean nothing is a wrong call") {
  Session session({.consistency = kCloseToOpen});
  const Invocation& client = session.add_client().invocation();
  CHECK(run(client.command("conflicts", {"--drop", ""})).status == 2);
  CHECK(run(client.command("conflicts", {"--move", "", "--to", "file"})).status == 2);
  CHECK(run({"tailorfs", "init", session.new_folder("init") + "/work.key", "--export", "/usr"}).status == 2);
  CHECK(run(session.new_client().command("top", {"--count", "-1"})).status == 2);
}

}  // namespace
}  // namespace tailorfs::lab
