#include "netem/bench/guest.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <csignal>
#include <cstdlib>
#include <sstream>

#include "netem/bench/steps.h"

namespace tailorfs::bench {
namespace {

constexpr const char* kRunInGuest = TAILORFS_SOURCE_DIR "/netem/guest";
constexpr const char* kHost = "10.0.2.2";  // The host's loopback, as the guest reaches it.
constexpr uint16_t kGuestShellPort = 7000;
constexpr uint16_t kGuestNfsPort = 2049;
constexpr uint16_t kGuestMountPort = 20048;
constexpr uint16_t kGuestNetemPort = 7001;
constexpr Duration kGuestLife = 1h;

}  // namespace

void prepare_guest() {
  // The sandbox has a home of its own, so the usual place is named outright.
  const char* cache = getenv("XDG_CACHE_HOME");
  const char* home = getenv("HOME");
  const std::string caches = cache != nullptr ? cache : fmt::format("{}/.cache", home != nullptr ? home : "/root");
  setenv("GUEST_CACHE", (caches + "/tailorfs-guest").c_str(), 0);
  if (std::system(fmt::format("'{}' true", kRunInGuest).c_str()) != 0) lab::fail("the guest does not start");
}

Guest::Guest()
    : machine_("guest.log",
               {"env", fmt::format("GUEST_TIMEOUT={}", kGuestLife / 1s),
                fmt::format("GUEST_PORTS={}:{} {}:{} {}:{} {}:{}", shell_port_, kGuestShellPort, knfsd_port_,
                            kGuestNfsPort, mountd_port_, kGuestMountPort, netem_port_, kGuestNetemPort),
                kRunInGuest, std::string(TAILORFS_SOURCE_DIR) + "/netem/bench/guest.sh", "serve",
                std::to_string(kGuestShellPort), TAILORFS_BUILD_DIR}) {
  const auto serves = [this] { return machine_.output().ends_with("serving\n"); };
  lab::eventually([&] { return serves() || !machine_.running(); }, 10 * lab::kPatience);
  if (!serves()) lab::fail("the guest does not start\n" + machine_.output());
}

Guest::~Guest() { machine_.end(SIGTERM); }

std::string Guest::shell(const std::string& script) const {
  constexpr std::string_view kSuccess = "\nended with 0\n";
  const std::string send = fmt::format(R"(exec 3<>/dev/tcp/{}/{}; printf '%s\0' "$0" >&3; sed '/^ended with /q' <&3)",
                                       lab::kLoopback, shell_port_);
  const std::string output = lab::run({"bash", "-c", send, script}, kGuestLife).output;
  if (!output.ends_with(kSuccess)) lab::fail(fmt::format("`{}` fails in the guest\n{}", script, output));
  return output.substr(0, output.size() - kSuccess.size());
}

lab::Calls Guest::counted_by(const std::string& command) const {
  std::istringstream fields(shell(command));
  lab::Calls calls;
  std::string procedure;
  for (uint64_t count = 0; fields >> procedure >> count;) calls[procedure] += count;
  return calls;
}

uint16_t Guest::through_netem(uint16_t target, netem::LinkShape shape, double loss_percent) const {
  shell(fmt::format("start_netem {} {}:{} --delay {} --rate {} --loss {}", kGuestNetemPort, kHost, target,
                    1e3 * to_seconds(shape.round_trip) / 2, shape.bits_per_second / kMbit, loss_percent));
  return netem_port_;
}

uint64_t Guest::lost_packets() const { return std::stoull(shell("lost_packets")); }

Measurement Guest::measure(const Contender& contender, const std::string& workload, const std::string& script) const {
  const std::string timed = fmt::format("work() {{ {}\n}}; microseconds_of work", script);
  std::string microseconds;
  Measurement measured = bench::measure(contender, workload, [&] { microseconds = shell(timed); });
  measured.seconds = std::stod(microseconds) / 1e6;
  return measured;
}

GuestMount::GuestMount(const Guest& guest, lab::Session& session, const std::string& via)
    : guest_(guest),
      contender_{.name = std::string(kOurs),
                 .front = via == "nfs" ? "kernel" : "FUSE",
                 .calls = [this] { return guest_.counted_by("link_calls " + path_); },
                 .wan = &session.wan()} {
  const lab::Invocation client = session.new_client({}).with(
      {{"client.server", fmt::format("{}:{}", kHost, session.wan().port())}, {"client.cache_dir", path_ + ".cache"}});
  guest.shell(fmt::format("mkdir {}; '{}'", path_, fmt::join(client.command("mount", {path_, "--via", via}), "' '")));
}

GuestMount::GuestMount(const Guest& guest, std::string name, const std::string& options,
                       std::optional<netem::LinkShape> link)
    : guest_(guest),
      wan_(link ? std::make_unique<lab::Wan>(guest.knfsd_port(), *link) : nullptr),
      contender_{.name = std::move(name)} {
  const bool is_version_3 = options.find("vers=3") != std::string::npos;
  mount_nfs(
      fmt::format("{}:{}", wan_ ? kHost : lab::kLoopback, is_version_3 ? Guest::kExport : "/"),
      fmt::format("{}port={},{}", is_version_3 ? "nolock,mountproto=tcp,mounthost=127.0.0.1,mountport=20048," : "",
                  wan_ ? wan_->port() : kGuestNfsPort, options));
}

GuestMount::GuestMount(const Guest& guest, const lab::Endpoint& server, const std::string& options,
                       netem::LinkShape link)
    : guest_(guest), wan_(std::make_unique<lab::Wan>(server.nfs_port, link)), contender_{.name = "nfs-ganesha"} {
  mount_nfs(fmt::format("{}:{}", kHost, server.path),
            fmt::format("port={},nolock,mountproto=tcp,mountport={},{}", wan_->port(), server.mount_port, options));
}

GuestMount::~GuestMount() {
  guest_.shell(fmt::format("{0}umount {1}; rm -rf {1} {1}.cache", contender_.name == kOurs ? "tailorfs " : "", path_));
}

// With the protocol and both ports named, mount does not ask rpcbind, which knows nothing of a relay.
void GuestMount::mount_nfs(const std::string& source, const std::string& options) {
  guest_.shell(fmt::format("mkdir {0}; mount -t nfs -o {1},proto=tcp '{2}' {0}", path_, options, source));
  contender_.front = "kernel";
  contender_.calls = [this] { return guest_.counted_by("kernel_calls " + path_); };
  contender_.wan = wan_.get();
}

std::string GuestMount::options() const { return guest_.shell("options_of " + path_); }

Measurement GuestMount::measure(const std::string& workload, const std::string& script) const {
  settle_disk();
  return guest_.measure(contender_, workload, fmt::format("cd {}; {}", path_, script));
}

}  // namespace tailorfs::bench
