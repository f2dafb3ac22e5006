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
  Invocation client = session.new_client().only_for_client();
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

TEST_CASE("run says why it cannot make the mount point") {
  Jobs jobs(kNobody);
  jobs.point = "/run/closed";
  CHECK(holds(run(jobs.command({"true"})).errors, "cannot make /run/closed: Permission denied"));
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
  const int signal = GENERATE(SIGTERM, SIGINT, SIGHUP, SIGUSR1, SIGXCPU);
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

TEST_CASE("a program under a wrapper that dies of a signal gets it too, and saves its work in the session") {
  const Jobs jobs;
  const bool to_all = GENERATE(false, true);
  write_file(jobs.signs + "/program", R"(
    trap 'trap "" TERM; sleep 1.5; echo saved >$TAILORFS_MOUNT/checkpoint; exit' TERM
    sleep 1234 & touch $1/up; wait)");
  Command command = jobs.script("cd /; sh $1/program $1; echo done");
  command.insert(command.begin(), "setsid");
  Process running("run.log", command);
  jobs.await_sign("up");
  REQUIRE(kill(to_all ? -running.pid() : running.pid(), SIGTERM) == 0);
  CHECK(running.wait() == 128 + SIGTERM);
  CHECK(shell(jobs.session.at_origin(), "cat checkpoint || true") == "saved\n");
  CHECK(run({"pgrep", "-f", "^sleep 1234"}).output == "");
  CHECK(jobs.is_tidy());
}

TEST_CASE("Ctrl-C stops a script that calls run") {
  const Jobs jobs;
  Command command = jobs.script("echo once >>runs; touch $1/up; exec sleep 2");
  command.insert(command.begin(), {"setsid", "bash", "-c", R"(for i in 1 2; do "$@"; done)", "script"});
  Process script("script.log", command);
  jobs.await_sign("up");
  REQUIRE(kill(-script.pid(), SIGINT) == 0);
  CHECK(script.wait() == 128 + SIGINT);
  CHECK(read_file(jobs.session.at_origin("runs")) == "once\n");
}

TEST_CASE("when run is killed, all of its job ends, and the mount is drained and removed") {
  const Jobs jobs;
  Process running("run.log", jobs.script("echo result >file; (setsid sleep 1234 &); sleep 1234 & touch $1/up; wait"));
  jobs.await_sign("up");
  running.end(SIGKILL);
  CHECK(eventually([&] { return jobs.is_tidy(); }));
  CHECK(read_file(jobs.session.at_origin("file")) == "result\n");
  CHECK(run({"pgrep", "-f", "^sleep 1234"}).output == "");
  CHECK_FALSE(std::filesystem::exists(jobs.point));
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

TEST_CASE("run reads its session file once, so that may be a pipe, and its paths relative") {
  const Jobs jobs;
  const std::string& file = jobs.client.session_file;
  const std::string errors = shell(jobs.session.new_folder("here"),
                                   fmt::format(R"sh(
    cp {} key; mkdir point; cd point
    tailorfs run <(cat {}) . --set key_file=../key --set client.cache_dir=../cache --set client.write_back=data -- \
      bash -c 'echo result >file; kill -KILL $(tailorfs status . --json | grep -oP "\"pid\": \K\d+")' 2>&1 || true)sh",
                                               std::filesystem::path(file).replace_extension("key").string(), file));
  CHECK(holds(errors, "all others are at the origin"));
  CHECK(read_file(jobs.session.at_origin("file")) == "result\n");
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

TEST_CASE("a program that never stops writing holds up neither flush nor run") {
  const Jobs jobs;
  Process running("run.log", jobs.script(R"(
    (until [ -e $1/stop ]; do echo tick; done >log) &
    until [ -s log ]; do sleep 0.02; done; tailorfs flush .)"));
  CHECK(eventually([&] { return !running.running(); }, 15s));
  CHECK(read_file(jobs.session.at_origin("log")).starts_with("tick\n"));
  write_file(jobs.signs + "/stop", "");
  CHECK(running.wait() == 0);
  CHECK(holds(running.errors(), "the job has left programs running"));
  CHECK(eventually([&] { return jobs.is_tidy(); }));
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

// Shell functions. `killed_job FILE POINT` appends to a file, and is then killed with its client.
constexpr std::string_view kKilledJob = R"sh(
    export XDG_CACHE_HOME=$PWD/caches XDG_STATE_HOME=$PWD/states
    killed_job() {
      tailorfs run $1 $2 --set client.write_back=data -- bash -c '
        echo late >>$0/file; tailorfs status $0 --json | grep -oP "\"pid\": \K\d+" >$0.pid; exec sleep 1234' $2 &
      until [ -s $2.pid ]; do sleep 0.02; done
      kill -KILL $(cat $2.pid) $!
      while [ -e $2 ] || grep -q " $PWD/$2 " /proc/mounts; do sleep 0.02; done
    }
)sh";

TEST_CASE("what a killed job left in a further cache is sent by flush, or before the next job, or listed as lost") {
  Session session({.consistency = "delegation", .settings = {{"delegation.lease", "2s"}}});
  const auto [next, expected] = GENERATE(
      table<std::string, std::string>({{"tailorfs flush $file; cat $origin/file", "late\n"},
                                       {"tailorfs run $file 3 -- cat 3/file", "late\n"},
                                       {R"(rm $origin/file; tailorfs run $file 3 -- true 2>&1 | grep -c 'will not see'
           tailorfs conflicts $file --move $(tailorfs conflicts $file | sed -n 1p) --to kept >&2; cat kept)",
                                        "1\nlate\n"}}));
  CHECK(shell(session.new_folder("jobs"), fmt::format(R"({}
    file={} origin={}
    mkdir 1; tailorfs mount $file 1 >&2; killed_job $file 2; tailorfs umount 1
    [ ! -s $origin/file ]
    {})",
                                                      kKilledJob, session.server().invocation().session_file,
                                                      session.at_origin(), next)) == expected);
}

TEST_CASE("sessions of one name neither send each other's changes nor show each other's files") {
  Session first({.consistency = "delegation"});
  Session second({.consistency = "delegation"});
  write_file(first.at_origin("name"), "first\n");
  write_file(second.at_origin("name"), "second\n");
  let_timestamps_age();
  const std::string folder = first.new_folder("jobs");
  const auto with_both = [&](const std::string& script) {
    return shell(folder, fmt::format("{}a={} b={}\n{}", kKilledJob, first.server().invocation().session_file,
                                     second.server().invocation().session_file, script));
  };
  CHECK(with_both("killed_job $a 1; tailorfs run $b 1 -- cat 1/name") == "second\n");
  CHECK(holds(with_both("mkdir 2; tailorfs mount $b 2 2>&1 || true"), "keeps changes of another session"));
  CHECK(holds(with_both("tailorfs flush $b 2>&1 && echo done || true"), "keeps changes of another session"));
  CHECK(with_both("tailorfs flush $a; tailorfs run $a 1 -- cat 1/name") == "first\n");
  CHECK(read_file(first.at_origin("file")) == "late\n");

  second.server().kill();
  CHECK(with_both("tailorfs run $b 1 --set client.offline=read -- cat 1/name || echo refused") == "refused\n");
}

TEST_CASE("jobs of one session file run side by side, each with a cache of its own") {
  Session session({.consistency = "delegation"});
  const std::string folder = session.new_folder("jobs");
  const std::string& file = session.server().invocation().session_file;
  const bool names_cache = GENERATE(false, true);
  if (names_cache)
    shell("/", fmt::format("sed -i 's|# cache_dir: .*|cache_dir: {}/caches/tailorfs/lab|' {}", folder, file));
  shell(folder, fmt::format(R"(
    export XDG_CACHE_HOME=$PWD/{}
    for i in 1 2 3; do
      tailorfs run {} $i -- bash -c "touch $i/$i; until [ -e $i/1 -a -e $i/2 -a -e $i/3 ]; do sleep 0.02; done" &
      jobs+=($!)
    done
    for job in "${{jobs[@]}}"; do wait $job; done)",
                            names_cache ? "unused" : "caches", file));
  CHECK(shell(folder, "ls . caches/tailorfs | xargs") == ".: caches caches/tailorfs: lab lab@2 lab@3\n");
}

TEST_CASE("fifty sessions start, work and stop at once, and leave no mount, process or socket") {
  const std::string folder = scratch_folder("fifty");
  // The host's mounts show here too, and may go meanwhile.
  const std::string traces =
      "grep -F $PWD /proc/self/mounts || true; pgrep -a tailorfs || true; ss -Hxa; ss -Htl; find . -type s";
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
