// `tailorfs run`, as schedulers and scripts use it.
#include <csignal>
#include <filesystem>

#include "test/e2e/variants.h"
#include "test/support/holds.h"

namespace tailorfs::lab {
namespace {

// One client's way to run jobs. Nothing is flushed before a job ends.
struct Jobs {
  explicit Jobs(uid_t user = 0)
      : session(with_link({.consistency = "delegation",
                           .settings = {{"client.write_back", "data"}, {"client.flush_after", "1h"}},
                           .user = user})) {}

  Command command(const Command& job) const {
    Command whole = client.command("run", {point});
    whole.emplace_back("--");
    whole.insert(whole.end(), job.begin(), job.end());
    return whole;
  }
  // It starts in the mount, and has the folder `signs` as $1.
  Command script(const std::string& text) const {
    return command({"bash", "-ec", "cd \"$TAILORFS_MOUNT\"; " + text, "job", signs});
  }
  void await_sign(const std::string& name) const {
    REQUIRE(eventually([&] { return std::filesystem::exists(signs + "/" + name); }));
  }
  pid_t client_pid() const {
    return static_cast<pid_t>(Json(output_of(client.command("status", {"--json"}))).number("/pid"));
  }
  bool is_tidy() const { return !is_mounted(point) && run({"pgrep", "-f", "^tailorfs run"}).output.empty(); }

  Session session;
  Invocation client = session.new_client();
  std::string point = session.new_folder("job") + "/mount";
  std::string signs = session.new_folder("signs");
};

TEST_CASE("run gives the job's output and status, sends its writes, and leaves nothing behind") {
  const Jobs jobs(GENERATE(uid_t{0}, kNobody));
  const Outcome ran = run(jobs.script("echo result >file; echo out; echo err >&2; exit 7"));
  CHECK(ran.status == 7);
  CHECK(ran.output == "out\n");
  CHECK(ran.errors == "err\n");
  CHECK(read_file(jobs.session.at_origin("file")) == "result\n");
  CHECK(jobs.is_tidy());
  CHECK_FALSE(std::filesystem::exists(jobs.point));
}

TEST_CASE("run passes a job its words, limits and signals unchanged, and says why it cannot start") {
  const Jobs jobs;
  CHECK(output_of(jobs.command({"printf", "%s|", "--set", "[a,b]", "", "--", "mount"})) == "--set|[a,b]||--|mount|");
  const Command inherited{"sh", "-c", "grep -E '^Sig(Blk|Ign)' /proc/self/status; ulimit -n; ls /proc/self/fd"};
  const auto with_few_files = [](Command command) {
    command.insert(command.begin(), {"prlimit", "--nofile=500:"});
    return output_of(command);
  };
  CHECK(with_few_files(jobs.command(inherited)) == with_few_files(inherited));

  const Outcome missing = run(jobs.command({"no-such-program"}));
  CHECK(missing.status == 127);
  CHECK(holds(missing.errors, "cannot run no-such-program"));
  CHECK(run(jobs.script("kill -KILL $$")).status == 128 + SIGKILL);
  CHECK(run(jobs.command({})).status == 2);
  CHECK(jobs.is_tidy());
}

TEST_CASE("a job that starts in the mount point works in the mount") {
  const Jobs jobs;
  std::filesystem::create_directory(jobs.point);
  Command command = jobs.command({"touch", "here"});
  command.insert(command.begin(), {"env", "-C", jobs.point});
  CHECK(run(command).errors == "");
  CHECK(std::filesystem::exists(jobs.session.at_origin("here")));
  CHECK(jobs.is_tidy());
}

TEST_CASE("run forwards a signal, and the job can still save its work when its client is signalled too") {
  const Jobs jobs;
  const int signal = GENERATE(SIGTERM, SIGINT, SIGHUP, SIGUSR1);
  Process running(
      "run.log",
      jobs.script(fmt::format(
          "trap 'sleep 0.1; echo saved >checkpoint; exit 3' {}; touch $1/up; while :; do sleep 0.02; done", signal)));
  jobs.await_sign("up");
  REQUIRE(kill(jobs.client_pid(), signal) == 0);
  CHECK(running.end(signal) == 3);
  CHECK(read_file(jobs.session.at_origin("checkpoint")) == "saved\n");
  CHECK(jobs.is_tidy());
}

TEST_CASE("when run is killed, its job ends, and the mount is drained and removed") {
  const Jobs jobs;
  Process running("run.log", jobs.script("echo result >file; touch $1/up; exec sleep 1234"));
  jobs.await_sign("up");
  running.end(SIGKILL);
  CHECK(eventually([&] { return jobs.is_tidy(); }));
  CHECK(read_file(jobs.session.at_origin("file")) == "result\n");
  CHECK(run({"pgrep", "-f", "^sleep 1234"}).output == "");
}

TEST_CASE("run fails when the job's writes cannot be sent, and its message gives the command that resumes") {
  Jobs jobs;
  Process running("run.log", jobs.script("echo result >file; touch $1/up; until [ -e $1/go ]; do sleep 0.02; done"));
  jobs.await_sign("up");
  Session& session = jobs.session;
  session.server().kill();
  {
    const ForegroundProxy refusing(ForegroundProxy::Role::server,
                                   session.server().invocation().with({{"server.read_only", "true"}}));
    write_file(jobs.signs + "/go", "");
    CHECK(running.wait() == 1);
  }
  const std::string errors = running.errors();
  CHECK(holds(errors, "the journal in " + jobs.client.settings.at("client.cache_dir")));
  CHECK(jobs.is_tidy());

  session.server().start();
  const size_t begin = errors.find('`') + 1;
  shell("/", errors.substr(begin, errors.rfind('`') - begin));
  CHECK(read_file(session.at_origin("file")) == "result\n");
}

TEST_CASE("when a job's client dies, run sends its journal, and fails") {
  const Jobs jobs;
  Process running("run.log", jobs.script("echo result >file; touch $1/up; until [ -e $1/go ]; do sleep 0.02; done"));
  jobs.await_sign("up");
  REQUIRE(kill(jobs.client_pid(), SIGKILL) == 0);
  write_file(jobs.signs + "/go", "");
  CHECK(running.wait() == 1);
  CHECK(holds(running.errors(), "the client ended before the job did"));
  CHECK(read_file(jobs.session.at_origin("file")) == "result\n");
  CHECK(jobs.is_tidy());
}

TEST_CASE("run leaves alone a client that has taken the cache of its dead one") {
  const Jobs jobs;
  Process running("run.log", jobs.script("touch $1/up; until [ -e $1/go ]; do sleep 0.02; done"));
  jobs.await_sign("up");
  REQUIRE(kill(jobs.client_pid(), SIGKILL) == 0);
  REQUIRE(eventually([&] { return run(jobs.client.command("flush")).status == 0; }));
  Mount successor(jobs.client, jobs.session.new_folder("successor"));
  write_file(jobs.signs + "/go", "");
  CHECK(running.wait() == 1);
  write_file(successor / "file", "works");
  CHECK(successor.unmount().errors == "");
}

TEST_CASE("while run drains, only Ctrl-C ends it, and the client goes on") {
  Jobs jobs;
  Process running("run.log", jobs.script("echo result >file; touch $1/up; until [ -e $1/go ]; do sleep 0.02; done"));
  jobs.await_sign("up");
  jobs.session.wan().cut(netem::Relay::Cut::reset);
  write_file(jobs.signs + "/go", "");
  REQUIRE(eventually([&] { return running.errors().find("left to send") != std::string::npos; }));
  REQUIRE(kill(running.pid(), SIGTERM) == 0);
  CHECK(running.end(SIGINT) == 128 + SIGINT);
  CHECK(holds(running.errors(), "tailorfs flush"));

  jobs.session.wan().restore();
  CHECK(eventually([&] { return jobs.is_tidy(); }));
  CHECK(read_file(jobs.session.at_origin("file")) == "result\n");
}

TEST_CASE("a program that a job leaves behind keeps its files, and the client ends with it") {
  const Jobs jobs;
  const Outcome ran =
      run(jobs.script("echo early >file; (until [ -e $1/go ]; do sleep 0.02; done; echo late >>file) &"));
  CHECK(ran.status == 0);
  CHECK(holds(ran.errors, "programs still use"));
  CHECK_FALSE(is_mounted(jobs.point));
  CHECK(read_file(jobs.session.at_origin("file")) == "early\n");

  write_file(jobs.signs + "/go", "");
  CHECK(eventually([&] { return jobs.is_tidy(); }));
  CHECK(read_file(jobs.session.at_origin("file")) == "early\nlate\n");
}

TEST_CASE("a client that is stopped after its mount was detached leaves the next mount at that place alone") {
  const Jobs jobs;
  std::filesystem::create_directory(jobs.point);
  REQUIRE(run(jobs.script("sleep 1234 >held &")).status == 0);
  const pid_t detached = jobs.client_pid();
  const Mount next(jobs.session.new_client(), jobs.point);
  REQUIRE(kill(detached, SIGTERM) == 0);
  REQUIRE(eventually([&] { return kill(detached, 0) != 0; }));
  CHECK(is_mounted(jobs.point));
  shell("/", "kill $(pgrep -f '^sleep 1234')");
}

TEST_CASE("of several commands that mount one folder at once, one succeeds") {
  const Jobs jobs;
  std::filesystem::create_directory(jobs.point);
  std::list<Process> racing;
  for (int i = 0; i < 4; ++i)
    racing.emplace_back("mount.log", jobs.session.new_client().command("mount", {jobs.point}));
  CHECK(std::ranges::count_if(racing, [](Process& each) { return each.wait() == 0; }) == 1);
  output_of({"tailorfs", "umount", jobs.point});
  CHECK_FALSE(is_mounted(jobs.point));
}

TEST_CASE("when a job's writes conflict, run and flush give the command that lists them") {
  const Jobs jobs;
  const std::string at_origin = jobs.session.at_origin("file");
  write_file(at_origin, "old");
  const Outcome ran = run(jobs.script("echo mine >file; rm " + at_origin));
  for (const Outcome& failed : {ran, run(jobs.client.command("flush"))}) {
    CHECK(failed.status == 1);
    const size_t begin = failed.errors.find('`') + 1;
    CHECK(holds(shell("/", failed.errors.substr(begin, failed.errors.rfind('`') - begin)), "/conflicts/"));
  }
}

TEST_CASE("flush with a session file also sends what a job left in a further cache") {
  Session session({.consistency = "delegation"});
  const std::string& file = session.server().invocation().session_file;
  shell(session.new_folder("jobs"), fmt::format(R"sh(
    export XDG_CACHE_HOME=$PWD/caches
    tailorfs run {0} 1 -- tailorfs run {0} 2 --set client.write_back=data -- bash -c '
      echo late >2/file
      kill -KILL $(tailorfs status 2 --json | grep -oP "\"pid\": \K\d+") $PPID' || true
    until [ -z "$(pgrep -f '^tailorfs run')" ]; do sleep 0.02; done
    [ ! -s {1} ]
    tailorfs flush {0})sh",
                                                file, session.at_origin("file")));
  CHECK(read_file(session.at_origin("file")) == "late\n");
}

TEST_CASE("jobs of one session file run side by side, each with a cache of its own") {
  Session session({.consistency = "delegation"});
  const std::string folder = session.new_folder("jobs");
  shell(folder, fmt::format(R"(
    export XDG_CACHE_HOME=$PWD/caches
    for i in 1 2 3; do
      tailorfs run {} $i -- bash -c "touch $i/$i; until [ -e $i/1 -a -e $i/2 -a -e $i/3 ]; do sleep 0.02; done" &
      jobs+=($!)
    done
    for job in "${{jobs[@]}}"; do wait $job; done)",
                            session.server().invocation().session_file));
  CHECK(shell(folder, "ls . caches/tailorfs | xargs") == ".: caches caches/tailorfs: lab lab@2 lab@3\n");
}

TEST_CASE("fifty sessions start, work and stop at once, and leave no mount, process or socket") {
  const std::string folder = scratch_folder("fifty");
  const std::string traces = "cat /proc/self/mounts; pgrep -a tailorfs || true; ss -Hxa; ss -Htl; find . -type s";
  const std::string before = shell(folder, traces);
  shell(folder, R"sh(
    export XDG_CACHE_HOME=$PWD/caches XDG_STATE_HOME=$PWD/states
    mkfifo all-up; exec 3<>all-up
    mkdir up
    session() {
      mkdir export$1
      tailorfs init s$1.yaml --export export$1 --profile build >/dev/null
      tailorfs server s$1.yaml --set server.listen=127.0.0.1:0 --ready-file ready$1 2>server$1.log &
      until [ -e ready$1 ]; do sleep 0.2; done
      tailorfs run s$1.yaml mount$1 --set client.server=127.0.0.1:$(grep -oP '"port": \K\d+' ready$1) -- \
        sh -ec "seq $1 >mount$1/numbers; touch up/$1; read go <&3; ls mount$1 >listed$1"
      kill $!; wait $!
      [ "$(cat listed$1)" = numbers ]
      seq $1 | cmp - export$1/numbers
    }
    for i in {1..50}; do session $i & sessions+=($!); done
    until [ $(ls up | wc -l) = 50 ]; do sleep 0.2; done
    [ $(grep -c " $PWD/mount" /proc/self/mounts) = 50 ]
    seq 50 >&3
    for each in "${sessions[@]}"; do wait $each; done)sh");
  CHECK(shell(folder, traces) == before);
}

}  // namespace
}  // namespace tailorfs::lab
