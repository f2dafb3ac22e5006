// What going past the limits of docs/security.md costs a real process.
#include <sys/resource.h>

#include <filesystem>

#include "common/net/tcp_network.h"
#include "rpc/link/link_calls.h"
#include "rpc/transport/compression.h"
#include "rpc/transport/record.h"
#include "rpc/transport/tls.h"
#include "test/e2e/variants.h"
#include "test/lab/library.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

// Connections to a session's ports that do only what a test writes.
class Dialler {
 public:
  explicit Dialler(Session& session) {
    std::string key =
        read_file(std::filesystem::path(session.server().invocation().session_file).replace_extension("key"));
    key.erase(key.find_last_not_of('\n') + 1);
    tls_ = make_tls_network(tcp_, loop_, "lab", key);
  }

  std::unique_ptr<Stream> plain(uint16_t port) { return dial(tcp_, port); }
  std::unique_ptr<Stream> secured(uint16_t port) { return dial(*tls_, port); }
  std::unique_ptr<Stream> joined(uint16_t port) {
    auto stream = compress_stream(loop_, secured(port), std::make_shared<WireCount>());
    Encoder hello;
    link::encode_args(hello, link::HelloArgs{ClientId{++members_}});
    send(*stream, {link::kProgram, link::kVersion, link::HelloArgs::kProcedure}, hello.finish());
    REQUIRE(is_answered(*stream));
    return stream;
  }

  void send(Stream& stream, const CallHeader& header, const Payload& arguments, uint32_t times = 1) {
    Payload calls;
    for (uint32_t xid = 0; xid < times; ++xid) {
      const Bytes call = flatten(encode_call(xid, header, arguments));
      calls.insert(calls.end(), {record_mark(call.size()), call});
    }
    // A proxy that has stopped reading may not take it all.
    unsent_.spawn(write(&stream, std::move(calls)));
    loop_.run(loop_.sleep(20ms));
  }
  bool is_answered(Stream& stream) {
    uint64_t received = 0;
    RecordReader reader(stream, &received);
    return static_cast<bool>(loop_.run(reader.next()));
  }
  void give_up_sending() { unsent_.cancel(); }

 private:
  static Task<void> write(Stream* stream, Payload pieces) { std::ignore = co_await stream->write(pieces); }
  std::unique_ptr<Stream> dial(Network& network, uint16_t port) {
    return std::move(*loop_.run(network.connect({kLoopback, port}, SourcePort::any)));
  }

  EventLoop loop_;
  TcpNetwork tcp_{loop_};
  std::unique_ptr<Network> tls_;
  uint64_t members_ = 0;
  Scope unsent_;
};

// Once it has stopped growing.
uint64_t settled_memory(pid_t pid) {
  uint64_t most = 0;
  CHECK(eventually([&] {
    std::this_thread::sleep_for(250ms);
    const uint64_t before = std::exchange(most, std::max(most, anonymous_memory(pid)));
    return most < before + 64 * KiB;
  }));
  return most;
}

TEST_CASE("3,000 handshakes that never end cost little memory, and keep out no member", "[unsanitized]") {
  Session session({.consistency = kCloseToOpen});
  ForegroundProxy& client = session.add_client({{"peers.listen", "127.0.0.1:0"}});
  const rlimit descriptors{4096, 4096};
  check_call(setrlimit(RLIMIT_NOFILE, &descriptors), "allowing more descriptors");
  const auto peer_port = static_cast<uint16_t>(client.status().number("/peers/port"));
  Dialler dialler(session);
  for (const auto& [proxy, port] : {std::pair(&session.server(), session.server().port()), {&client, peer_port}}) {
    const uint64_t before = anonymous_memory(proxy->pid());
    std::vector<std::unique_ptr<Stream>> crowd(3000);
    for (auto& stream : crowd) stream = dialler.plain(port);

    dialler.secured(port);  // It fails the run unless its handshake ends.
    CHECK(holds(proxy->process().errors(), "256 handshakes are unfinished"));
    CHECK(settled_memory(proxy->pid()) < before + 48 * MiB);
    CHECK(std::ranges::count(proxy->process().errors(), '\n') < 10);
  }
}

TEST_CASE("a caller that never reads its replies costs bounded memory, and starves nobody", "[unsanitized]") {
  Session session({.consistency = "delegation"});
  write_file(session.at_origin("file"), random_bytes(MiB));
  std::filesystem::create_directory(session.at_origin("folder"));
  for (int i = 0; i < 2000; ++i) write_file(session.at_origin("folder/" + to_hex(random_bytes(120, i + 1))), "");
  let_timestamps_age();
  ForegroundProxy& client = session.add_client();
  NfsCaller reader(client.endpoint());
  const FileHandle file = find(reader, "file");
  REQUIRE(list(reader, find(reader, "folder")).size() == 2000);
  const std::array<nfs::AnyArgs, 2> large{ReadArgs{Handle::copy_of(file), 0, kMaxTransfer},
                                          ReaddirArgs{Handle::copy_of(find(reader, "folder"))}};

  Dialler dialler(session);
  std::vector<std::unique_ptr<Stream>> deaf;
  for (const bool on_link : {false, true}) {
    for (const nfs::AnyArgs& args : large) {
      CAPTURE(on_link, args.index());
      ForegroundProxy& proxy = on_link ? session.server() : client;
      const uint64_t before = anonymous_memory(proxy.pid());
      CallHeader header{on_link ? link::kProgram : nfs::kProgram, on_link ? link::kVersion : nfs::kVersion, 0,
                        Credential{0, 0}};
      Encoder out;
      if (on_link) link::encode_caller(out, {});
      std::visit(
          [&](const auto& each) {
            header.procedure = nfs::procedure_of(each);
            nfs::encode_args(out, each);
          },
          args);
      deaf.push_back(on_link ? dialler.joined(proxy.port()) : dialler.plain(proxy.port()));
      dialler.send(*deaf.back(), header, out.finish(), 2000);

      // The answers would take 1 GiB or more. A listing is built in a buffer that may be twice its size.
      const uint64_t growth = settled_memory(proxy.pid()) - before;
      CHECK(growth > 4 * MiB);
      CHECK(growth < 2 * (on_link ? 80 : 24) * MiB);
      const std::string name = fmt::format("new-{}", deaf.size());
      CHECK(open_and_read(reader, put(reader, name, "content")) == "content");
    }
  }
  dialler.give_up_sending();
}

TEST_CASE("a session file past a limit is refused in one line, within 64 MiB and a second of work", "[unsanitized]") {
  const auto times = [](size_t count, std::string_view text) {
    std::string all;
    for (size_t i = 0; i < count; ++i) all += text;
    return all;
  };
  const std::string path = scratch_path("limits.yaml");
  const auto refusal = [&](const std::string& text) {
    write_file(path, "session: s\nkey_file: k\n" + text);
    const Outcome outcome = run({"prlimit", "--data=67108864", "--cpu=1", "tailorfs", "status", path});
    CHECK(std::ranges::count(outcome.errors, '\n') == 1);
    return fmt::format("{} {}", outcome.status, outcome.errors.substr(0, 300));
  };
  const auto refuses = [&](const std::string& text, const std::string& why) {
    const std::string said = refusal(text);
    return holds(said, why) && said.starts_with("2 ");
  };
  CHECK(refuses(times(256 * KiB, "#"), "larger than 256 KiB"));
  CHECK(refuses("client: " + times(250'000, "["), "nested more than 16 levels"));
  CHECK(refuses("client: " + times(60'000, "{a: "), "nested more than 16 levels"));
  CHECK(refuses("client:\n" + times(120'000, "- "), "nested more than 16 levels"));
  CHECK(refuses("client: [" + times(130'000, ":,") + "]", "more than 16384 names and values"));
  CHECK(refuses(times(86'000, "? \n"), "more than 16384 names and values"));
  CHECK(refuses("? " + times(250'000, "x") + "\n: 1", "no name is that long"));
  CHECK(refuses("client: {allow: [&a " + times(100'000, "x") + times(50'000, ",*a") + "]}", "at most 4096 bytes"));
  CHECK(refuses("client: {allow: [&a " + times(4096, "x") + times(80'000, ",*a") + "]}", "at most 4096 items"));
  CHECK(holds(refusal("client: {allow: [10.0.0.1" + times(4095, ", 10.0.0.1") + "]}"), "no client is running"));
}

TEST_CASE("a name of 255 bytes works through every front, and a longer one is refused") {
  Session session({.consistency = "delegation", .settings = {{"client.write_back", "all"}}});
  NfsCaller nfs(session.add_client().endpoint());
  const Mount& mount = session.add_mount();
  const Library library(session.new_client());

  CHECK(nfs.mkdir(nfs.root(), std::string(255, 'n')).status == NFS3_OK);
  CHECK(mkdir((mount / std::string(255, 'f')).c_str(), 0755) == 0);
  CHECK(tailorfs_mkdir(library, std::string(255, 'l').c_str(), 0755) == 0);
  for (const size_t size : {256, 1000}) {
    const std::string name(size, 'x');
    CHECK(nfs.mkdir(nfs.root(), name).status == NFS3ERR_NAMETOOLONG);
    CHECK((mkdir((mount / name).c_str(), 0755) == -1 && errno == ENAMETOOLONG));
    CHECK(tailorfs_mkdir(library, name.c_str(), 0755) == -ENAMETOOLONG);
  }
  CHECK(tailorfs_mkdir(library, (std::string(4095, '/') + "x").c_str(), 0755) == -ENAMETOOLONG);
  CHECK(list(nfs, nfs.root()).size() == 3);
}

}  // namespace
}  // namespace tailorfs::lab
