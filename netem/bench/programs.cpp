// Real programs on real mounts: natively through FUSE, and in the guest through the kernel's NFS client.
#include <future>

#include "netem/bench/contenders.h"
#include "netem/bench/guest.h"
#include "netem/bench/inputs.h"
#include "netem/bench/scenarios.h"
#include "test/lab/files.h"

namespace tailorfs::bench {
namespace {

constexpr const char* kWholeMake = "make -C libiberty";
// Emulated, the whole library takes minutes.
constexpr const char* kSmallMake = "make -C libiberty libiberty.a REQUIRED_OFILES='./argv.o ./hashtab.o ./md5.o'";

double percent_longer(const Measurement& ours, const Measurement& theirs) {
  return 100 * (ours.seconds / theirs.seconds - 1);
}

// Gives the local disk's median, and then that of `script` in a FUSE mount.
std::vector<Measurement> race_native_makes(Run& run, const lab::Settings& settings, const std::string& script) {
  constexpr const char* kWorkload = "make libiberty";
  const auto on_disk = [&] {
    const std::string folder = copy_of_libiberty();
    return measure(local_disk(), kWorkload, [&] { long_shell(folder, kWholeMake); });
  };
  const auto in_mount = [&] {
    const std::string origin = copy_of_libiberty();
    lab::Session session(exporting(run, origin, settings));
    const ThroughFuse fuse(session);
    Measurement measured = measure(fuse.contender(), kWorkload, [&] { long_shell(fuse.mount().path(), script); });
    require_library(origin);
    return measured;
  };
  return run.race(3, {on_disk, in_mount});
}

}  // namespace

void native_make(Run& run) {
  race_native_makes(run, {}, kWholeMake);
  run.memory_at_most(100);
}

void cold_make(Run& run) {
  const auto medians =
      race_native_makes(run, {{"client.write_back", "all"}}, fmt::format("{}; tailorfs flush .", kWholeMake));
  run.at_most(15, "% longer than on the local disk", percent_longer(medians[1], medians[0]));
}

void guest_tree(Run& run) {
  const Tree& tree = header_tree();
  const Guest guest;
  guest.shell(fmt::format("cp -a '{}/tree' {}", tree.folder, Guest::kExport));
  const std::string check = tree.archive_check();
  const auto read = [&](const GuestMount& mount) { return mount.measure("tar of the " + tree.title(), check); };

  std::string our_options;
  const auto by_tailorfs = [&] {
    lab::Session session(exporting(run, tree.folder));
    const GuestMount mount(guest, session);
    our_options = mount.options();
    return read(mount);
  };
  const auto medians =
      run.race(3, {by_tailorfs, [&] { return read(GuestMount(guest, "floor", our_options, std::nullopt)); }});
  run.at_most(1.3, "times the floor", medians[0].seconds / medians[1].seconds);
  if (!run.has_slow_rivals) return;

  guest.shell("start_ganesha; start_fscache");
  run.add(read(GuestMount(guest, "floor with nfs-ganesha", our_options + ",port=3049,mountport=3050", std::nullopt)));
  const GuestMount old_version(guest, "knfsd, NFSv3", "vers=3", run.link.shape);
  const GuestMount new_version(guest, "knfsd, NFSv4.2 and FS-Cache", "vers=4.2,fsc", run.link.shape);
  // Across a WAN they mostly wait, so they can run side by side.
  auto beside = std::async(run.link.shape.round_trip > 0ms ? std::launch::async : std::launch::deferred,
                           [&] { return read(new_version); });
  run.add(read(old_version));
  run.add(beside.get());
  guest.shell("grep -q ' yes *$' /proc/fs/nfsfs/volumes");
}

void guest_make(Run& run) {
  const Guest guest;
  const auto build = [](const GuestMount& mount, const std::string& origin) {
    Measurement measured = mount.measure("make a part of libiberty", kSmallMake);
    require_library(origin);
    return measured;
  };
  const auto by_plain_nfs = [&](const std::string& options) {
    const std::string origin = copy_of_libiberty();
    const lab::Ganesha server(origin, lab::Ganesha::Caching::shipped);
    return build(GuestMount(guest, server.endpoint(), options, run.link.shape), origin);
  };
  const auto by_tailorfs = [&](const std::string& consistency, const std::string& via) {
    const std::string origin = copy_of_libiberty();
    lab::SessionOptions options = exporting(run, origin);
    options.consistency = consistency;
    lab::Session session(options);
    return build(GuestMount(guest, session, via), origin);
  };
  const auto add = [&](const std::string& variant, Measurement measured) {
    measured.contender += ", " + variant;
    run.add(std::move(measured));
  };
  // Brings the compiler into the guest's memory, which would otherwise slow whoever comes first.
  guest.shell(fmt::format("cd {}; {}", libiberty_sources(), kSmallMake));
  const auto medians =
      run.race(3, {[&] { return by_plain_nfs("vers=3"); }, [&] { return by_tailorfs("delegation", "nfs"); }});
  run.at_most(4, "% longer than plain NFS", percent_longer(medians[1], medians[0]));
  if (!run.has_slow_rivals) return;

  // These tell the cost of the proxies from that of a kernel that keeps no attributes.
  add("actimeo=0", by_plain_nfs("vers=3,actimeo=0"));
  add("close-to-open", by_tailorfs("close-to-open", "nfs"));
  run.add(by_tailorfs("delegation", "fuse"));
}

}  // namespace tailorfs::bench
