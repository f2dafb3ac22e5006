// What operators watch and set: status, top, metrics, the access log, identity and read-only.
#include <csignal>
#include <filesystem>
#include <sstream>
#include <thread>

#include "test/e2e/variants.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

std::string http_get(const Proxy& proxy, const std::string& path) {
  return shell("/", fmt::format(R"(exec 3<>/dev/tcp/127.0.0.1/{}; printf 'GET {} HTTP/1.0\r\n\r\n' >&3; cat <&3)",
                                proxy.status().number("/metrics/port"), path));
}

// By name and labels, without the session's. Each must follow the TYPE of its family.
std::map<std::string, double> scrape(const Proxy& proxy) {
  const std::string answer = http_get(proxy, "/metrics");
  REQUIRE(answer.starts_with("HTTP/1.0 200"));
  std::istringstream lines(answer.substr(answer.find("\r\n\r\n") + 4));
  std::map<std::string, double> samples;
  std::string family = "none";
  for (std::string line; std::getline(lines, line);) {
    if (line.starts_with("# TYPE ")) family = line.substr(7, line.rfind(' ') - 7);
    if (line.starts_with('#')) continue;
    const std::string session = R"(session="lab")";
    std::string name = line.substr(0, line.rfind(' '));
    name.erase(name.find(session), session.size() + (name.ends_with(session + "}") ? 0 : 1));
    if (!name.starts_with(family) || !samples.emplace(name, std::stod(line.substr(line.rfind(' ')))).second) FAIL(line);
  }
  return samples;
}

TEST_CASE("the metrics of both proxies count calls, hits, bytes by source, dirty data, recalls and latencies") {
  Session session(
      {.consistency = "delegation", .settings = {{"metrics.listen", "127.0.0.1:0"}, {"client.write_back", "data"}}});
  write_file(session.at_origin("input"), random_bytes(1000));
  let_timestamps_age();
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  const FileHandle input = find(nfs, "input");
  for (int i = 0; i < 3; ++i) nfs.read(input, 0, 1000);
  put(nfs, "output", "12345");

  auto samples = scrape(client);
  CHECK(samples.at("tailorfs_link_up{}") == 1);
  CHECK(samples.at(R"(tailorfs_link_calls_total{procedure="READ"})") == 1);
  CHECK(samples.at(R"(tailorfs_cache_hits_total{kind="data"})") == 2);
  CHECK(samples.at(R"(tailorfs_source_bytes_total{source="server"})") == 1000);
  CHECK(samples.at(R"(tailorfs_source_bytes_total{source="cache"})") == 2000);
  CHECK(samples.at("tailorfs_read_bytes_total{}") == 3000);
  CHECK(samples.at("tailorfs_dirty_bytes{}") == 5);
  CHECK(samples.at("tailorfs_dirty_age_seconds{}") < 30);
  CHECK(samples.at(R"(tailorfs_operation_duration_seconds_bucket{procedure="READ",le="30"})") == 3);
  CHECK(samples.at(R"(tailorfs_operation_duration_seconds_bucket{procedure="READ",le="+Inf"})") == 3);
  CHECK(samples.at(R"(tailorfs_operation_duration_seconds_sum{procedure="READ"})") > 0);

  nfs.read(find(nfs, "output"), 0, 1000);
  samples = scrape(client);
  CHECK(samples.at(R"(tailorfs_cache_hits_total{kind="data"})") == 3);
  CHECK(samples.at(R"(tailorfs_source_bytes_total{source="cache"})") == 2005);

  CHECK(read_file(session.add_mount() / "output") == "12345");
  CHECK(scrape(client).at("tailorfs_recalls_total{}") >= 1);
  samples = scrape(session.server());
  CHECK(samples.at("tailorfs_clients{}") == 2);
  CHECK(samples.at(R"(tailorfs_origin_call_duration_seconds_count{procedure="READ"})") == 2);
  CHECK(holds(http_get(client, "/other"), " 404 "));
}

TEST_CASE("a metrics port that is taken shows in the status, and the session works") {
  Session session({.consistency = "delegation", .settings = {{"metrics.listen", "127.0.0.1:9749"}}});
  const Mount& mount = session.add_mount();
  CHECK(session.server().ready_file().number("/metrics/port") == 9749);
  CHECK(holds(output_of({"tailorfs", "status", mount.path()}), "nothing can listen on 127.0.0.1:9749"));
}

TEST_CASE("a command fails when its output cannot be written") {
  Session session({.consistency = "delegation"});
  const Mount& mount = session.add_mount();
  shell(mount.path(), "mkdir a; echo data >a/b; ln a/b c; ln -s c d; mv c e; cat e; ls -lR; rm -r a; df .");
  for (const std::string command : {"status .", "status . --json", "top . --count 1", "--help"}) {
    CAPTURE(command);
    const std::string said = shell(mount.path(), "tailorfs " + command + " 2>&1 >/dev/full || echo $?");
    CHECK(holds(said, "standard output"));
    CHECK(said.ends_with("\n1\n"));
  }
}

TEST_CASE("the ready file may be a pipe or a descriptor") {
  CHECK(shell(scratch_folder("ready"), R"(
    mkdir export; mkfifo pipe; tailorfs init s.yaml --export export >/dev/null
    tailorfs server s.yaml --set server.listen=127.0.0.1:0 --ready-file pipe &
    timeout 10 grep -c '"port"' pipe; test -p pipe; kill $!; wait $!
    tailorfs server s.yaml --set server.listen=127.0.0.1:0 --ready-file /dev/fd/3 3>out &
    until [ -s out ]; do kill -0 $!; sleep 0.02; done; grep -c '"port"' out; kill $!; wait $!)") == "1\n1\n");
}

TEST_CASE("a hangup stops a proxy in the foreground in good order, and leaves one in the background alone") {
  Session session({.consistency = "delegation", .settings = {{"client.write_back", "data"}}});
  const Mount& mount = session.add_mount();
  REQUIRE(kill(mount.pid(), SIGHUP) == 0);
  ForegroundProxy& client = session.add_client();
  NfsCaller nfs(client.endpoint());
  put(nfs, "file", "delayed");
  CHECK(client.process().end(SIGHUP) == 0);
  CHECK(read_file(session.at_origin("file")) == "delayed");
  CHECK(run({"cat", mount / "file"}).output == "delayed");
}

TEST_CASE("top shows what either proxy has done, and then what it does") {
  Session session({.consistency = "delegation"});
  const Mount& mount = session.add_mount();
  shell(mount.path(), "mkdir a b c");
  const std::string frames = output_of({"tailorfs", "top", mount.path(), "--count", "2", "--interval", "50ms"});
  CHECK(shell("/", "awk '/^MKDIR/ { print ($2 > 0), $(NF - 1) }' <<'END'\n" + frames + "END") == "1 3\n0 3\n");
  CHECK(frames.find('\x1b') == std::string::npos);
  const std::string of_server = output_of(session.server().invocation().command("top", {"--server", "--count", "1"}));
  CHECK(holds(of_server, "1 connected"));
  CHECK(holds(of_server, "MKDIR"));
}

TEST_CASE("names with control characters or no UTF-8 are plain text in the access log and in messages") {
  const std::string log = scratch_path("access");
  Session session({.consistency = "delegation"});
  Mount& mount = session.add_mount({{"client.access_log", log}});
  const std::string name = "é\x1b[2J\n\t\xff\xc2\x9b";
  const std::string shown = R"(é\x1b[2J\x0a\x09\xff\xc2\x9b)";
  std::filesystem::create_directory(mount / "folder");
  write_file(mount / "folder/" + name, "12345");
  std::filesystem::rename(mount / "folder/" + name, mount / "plain");
  CHECK(holds(run({"tailorfs", "warm", mount / name}).errors, shown));
  REQUIRE(mount.unmount().status == 0);

  CHECK(shell("/", "cut -f2-5,7- " + log + " | grep -E 'WRITE|RENAME'") ==
        fmt::format("0\tWRITE\tok\t5\t/folder/{0}\n0\tRENAME\tok\t0\t/folder/{0}\t/plain\n", shown));
  CHECK(holds(read_file(log), "\tLOOKUP\tENOENT\t"));
}

TEST_CASE("a session works with spaces and accents in every path, by host name and over IPv6") {
  const std::string host = GENERATE("localhost", "[::1]");
  const std::string folder = scratch_folder("mes données, l'été");
  CHECK(shell(folder, fmt::format(R"(
    export XDG_CACHE_HOME=$PWD/caché XDG_STATE_HOME=$PWD/état
    mkdir 'à exporter' 'monté ici'
    tailorfs init 'ma séance.yaml' --export 'à exporter' --server {}:{} >/dev/null
    tailorfs server 'ma séance.yaml' --ready-file prêt 2>server.log &
    until [ -e prêt ]; do sleep 0.02; done
    tailorfs check 'ma séance.yaml' >/dev/null
    tailorfs mount 'ma séance.yaml' 'monté ici' >/dev/null
    echo çà >'monté ici/et là'
    tailorfs status 'monté ici' | grep -c "$XDG_CACHE_HOME"
    tailorfs umount 'monté ici'
    kill $!; wait $!
    cat 'à exporter/et là')",
                                  host, unused_port())) == "1\nçà\n");
}

TEST_CASE("a read-only session is mounted read-only, and refuses an NFS client's changes") {
  SessionOptions options = each_origin("delegation");
  options.settings = {{"server.read_only", "true"}, {"client.write_back", "data"}};
  Session session(options);
  write_file(session.at_origin("file"), "old");
  // Only the server's file counts.
  const Settings unaware{{"server.read_only", "false"}};
  const Mount& mount = session.add_mount(unaware);
  CHECK(holds(run({"tee", mount / "file"}).errors, "Read-only file system"));
  NfsCaller nfs(session.add_client(unaware).endpoint());
  CHECK(nfs.write(find(nfs, "file"), 0, "new").status == NFS3ERR_ROFS);
  CHECK(read_file(mount / "file") == "old");
}

TEST_CASE("identity decides who owns new files at the origin, and what root may read") {
  SessionOptions options = each_origin("delegation");
  const auto [identity, owner] =
      GENERATE(table<std::string, std::string>({{"squash-root", "65534:65534"}, {"4001:4002", "4001:4002"}}));
  options.settings = {{"server.identity", identity}, {"client.write_back", "data"}};
  Session session(options);
  shell(session.at_origin(), "chmod 777 .; echo secret >private; chmod 600 private");
  Mount& mount = session.add_mount();
  write_file(mount / "made", "data\n");
  CHECK(holds(run({"cat", mount / "private"}).errors, "Permission denied"));
  REQUIRE(mount.unmount().status == 0);
  CHECK(shell(session.at_origin(), "stat -c %u:%g made; cat made") == owner + "\ndata\n");
}

TEST_CASE("an idle client is small, and does not wake up", "[unsanitized]") {
  Session session(
      {.consistency = "delegation", .settings = {{"client.write_back", "data"}, {"metrics.listen", "127.0.0.1:0"}}});
  const Mount& mount = session.add_mount();
  write_file(mount / "file", "data");
  output_of({"tailorfs", "flush", mount.path()});
  const pid_t pid = mount.pid();
  const auto wakeups = [&] {
    return shell("/",
                 fmt::format("cat /proc/{}/task/*/status | awk '/^voluntary/ {{ n += $2 }} END {{ print n }}'", pid));
  };
  CHECK(eventually([&] {
    const std::string before = wakeups();
    std::this_thread::sleep_for(1500ms);
    return wakeups() == before;
  }));
  CHECK(anonymous_memory(pid) < 10 * MiB);
}

}  // namespace
}  // namespace tailorfs::lab
