#include "netem/bench/site.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include "netem/bench/steps.h"

namespace tailorfs::bench {
namespace {

// It fails if any of them does.
std::string in_each(const std::vector<std::string>& folders, const std::string& script) {
  return fmt::format(R"(
    client=0 started=()
    for folder in {}; do
      (cd "$folder"; {}
      ) &
      started+=($!) client=$((client + 1))
    done
    for each in "${{started[@]}}"; do wait "$each"; done)",
                     fmt::join(folders, " "), script);
}

// The session's own relay only counts the bytes of all links.
lab::SessionOptions behind_counter(lab::SessionOptions options) {
  options.link = kLan.shape;
  return options;
}

}  // namespace

Route relayed(netem::LinkShape shape) {
  return [shape, relays = std::make_shared<std::list<lab::Wan>>()](uint16_t target) {
    return relays->emplace_back(target, shape).port();
  };
}

PlainSite::PlainSite(const Guest& guest, const std::string& folder, const std::string& options, int clients,
                     Route route)
    : guest_(guest),
      server_(folder, lab::Ganesha::Caching::shipped),
      counter_(server_.endpoint().nfs_port, kLan.shape),
      route_(std::move(route)),
      name_(options.empty() ? "plain NFS" : "plain NFS, " + options) {
  while (std::ssize(mounts_) < clients) {
    lab::Endpoint far = server_.endpoint();
    far.nfs_port = route_(counter_.port());
    mounts_.emplace_back(guest, far, options.empty() ? "vers=3,nosharecache" : "vers=3,nosharecache," + options,
                         kLan.shape);
  }
}

Measurement PlainSite::measure(const std::string& workload, const std::string& script) {
  std::vector<std::string> paths;
  for (const GuestMount& mount : mounts_) paths.push_back(mount.path());
  const Contender contender = {
      .name = name_,
      .front = "kernel",
      .calls = [&] { return guest_.counted_by(fmt::format("kernel_calls {}", fmt::join(paths, " "))); },
      .wan = &counter_,
      .servers = {server_.pid()}};
  return guest_.measure(contender, workload, in_each(paths, script));
}

OurSite::OurSite(const std::string& variant, lab::SessionOptions options, int clients, Route route)
    : route_(std::move(route)),
      session_(behind_counter(std::move(options))),
      contender_{.name = fmt::format("{}, {}", kOurs, variant),
                 .front = "FUSE",
                 .calls = [this] { return session_.server().calls(); },
                 .wan = &session_.wan(),
                 .servers = {session_.server().pid()}} {
  while (std::ssize(paths_) < clients) {
    const lab::Mount& mount = add_outsider();
    paths_.push_back(mount.path());
    contender_.servers.push_back(mount.pid());
  }
}

Measurement OurSite::measure(const std::string& workload, const std::string& script) {
  return bench::measure(contender_, workload, [&] { shell(in_each(paths_, script)); });
}

std::string OurSite::shell(const std::string& script) { return long_shell("/", script); }

lab::Endpoint OurSite::near_endpoint() {
  if (!near_) near_ = session_.add_near_client().endpoint();
  return *near_;
}

const lab::Mount& OurSite::add_outsider() {
  const Address far{lab::kLoopback, route_(session_.wan().port())};
  return session_.add_mount({{"client.server", far.to_string()}});
}

}  // namespace tailorfs::bench
