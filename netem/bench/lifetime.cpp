// What a session costs before its first call, and between calls.
#include <thread>

#include "common/base/bytes.h"
#include "netem/bench/contenders.h"
#include "netem/bench/scenarios.h"
#include "test/lab/files.h"
#include "test/lab/session.h"

namespace tailorfs::bench {
namespace {

constexpr int kStarts = 5;
constexpr Duration kIdleTime = 30s;

}  // namespace

void start_and_idle(Run& run) {
  lab::Session session(session_of(run, {.profile = "build"}));
  const std::string point = session.new_folder("mount");
  const Contender starting{std::string(kOurs), "FUSE", nullptr, &session.wan()};
  const auto start = [&] {
    const lab::Command mount = session.new_client().command("mount", {point, "--via", "fuse"});
    Measurement measured = measure(starting, "mount with a new cache, and a first stat", [&] {
      lab::output_of(mount);
      lab::output_of({"stat", point});
    });
    lab::output_of({"tailorfs", "umount", point});
    return measured;
  };
  const auto job = [&] {
    lab::Command command = session.new_client().command("run", {point, "--via", "fuse"});
    command.insert(command.end(), {"--", "stat", point});
    return measure(starting, "run of that stat, to its exit", [&] { lab::output_of(command); });
  };
  const double seconds = run.race(kStarts, {start, job}).front().seconds;
  run.at_most(0.5 + 5 * to_seconds(run.link.shape.round_trip), "seconds to start", seconds);

  const lab::Mount& mount = session.add_mount();
  lab::write_file(mount / "file", "data");
  lab::output_of({"tailorfs", "flush", mount.path()});
  const Contender idling{std::string(kOurs), "FUSE", nullptr, &session.wan(), {mount.pid()}};
  const Measurement idle = run.add(measure(idling, "an idle client", [] { std::this_thread::sleep_for(kIdleTime); }));
  run.at_most(0.1, "percent of a core while idle", 100 * idle.cpu_seconds / idle.seconds);
  run.at_most(20, "MiB resident while idle, shared libraries included",
              static_cast<double>(lab::resident_memory(mount.pid())) / MiB);
}

}  // namespace tailorfs::bench
