// The GVFS paper's experiments with one client, and one of them across a link that loses packets. See
// docs/experiments.md.
#include <filesystem>
#include <future>

#include "netem/bench/contenders.h"
#include "netem/bench/inputs.h"
#include "netem/bench/scenarios.h"
#include "netem/bench/site.h"

namespace tailorfs::bench {
namespace {

// Every third object of the library.
constexpr const char* kThirdOfMake = R"(
  objects=$(sed -n '/^REQUIRED_OFILES/,/^$/p' libiberty/Makefile | grep -o '\./[-a-z0-9_]*\.' | sed -n '1~3s/$/o/p')
  make -C libiberty libiberty.a REQUIRED_OFILES="${objects//$'\n'/ }")";

constexpr const char* kSmallPostmark = R"(
  said=$(printf 'set number 200\nset transactions 200\nrun\nquit\n' | postmark 2>&1)
  [[ $said == *'Deleting files...Done'* && $said != *Error* ]])";

std::string and_flush(const std::string& script) { return script + "; tailorfs flush ."; }

// Each PostMark has a new origin, which it must leave empty.
Measurement postmark_on(const std::function<Measurement(const std::string& origin)>& work) {
  const std::string origin = lab::scratch_folder("origin");
  Measurement measured = work(origin);
  require_right(std::filesystem::is_empty(origin), "what PostMark left");
  return measured;
}

Measurement plain_postmark(const Guest& guest, const std::string& workload, const Route& route) {
  return postmark_on([&](const std::string& origin) {
    return PlainSite(guest, origin, "", 1, route).measure(workload, kSmallPostmark);
  });
}

Measurement our_postmark(const Run& run, const std::string& model, const std::string& write_back,
                         const std::string& workload, const Route& route) {
  return postmark_on([&](const std::string& origin) {
    const lab::SessionOptions options = {.consistency = model, .settings = {{"client.write_back", write_back}}};
    OurSite site(fmt::format("{}, write-back {}", model, write_back), session_of(run, options, origin), 1, route);
    return site.measure(workload, and_flush(kSmallPostmark));
  });
}

Measurement our_cold_headers(const Run& run, const std::string& workload, const Route& route) {
  OurSite site("delegation", exporting(run, header_tree().folder), 1, route);
  return site.measure(workload, header_tree().archive_check());
}

}  // namespace

void gvfs_make(Run& run) {
  const auto build = [&](const std::function<Measurement(const std::string& origin)>& work) {
    const std::string origin = copy_of_libiberty();
    const Measurement measured = run.add(work(origin));
    require_library(origin);
    return measured.seconds;
  };
  constexpr const char* kNative = "make, with a native compiler";
  const double on_disk = build([&](const std::string& origin) {
    return measure(local_disk(), kNative, [&] { long_shell(origin, kThirdOfMake); });
  });
  const double native = build([&](const std::string& origin) {
    return OurSite("build", session_of(run, {.profile = "build"}, origin), 1, relayed(run.link.shape))
        .measure(kNative, and_flush(kThirdOfMake));
  });

  constexpr const char* kEmulated = "make, with an emulated compiler";
  const Guest guest;
  // Brings the compiler into the guest's memory, which would otherwise slow whoever comes first.
  guest.shell(fmt::format("cd {}; make -C libiberty libiberty.a REQUIRED_OFILES=./argv.o", libiberty_sources()));
  const double plain = build([&](const std::string& origin) {
    return PlainSite(guest, origin, "", 1, relayed(run.link.shape))
        .measure(kEmulated,
                 fmt::format("before=$(idle_time); {}; echo $(($(idle_time) - before)) >/run/waited", kThirdOfMake));
  });
  const double waited = std::stod(guest.shell("cat /run/waited")) / 100;
  const double emulated = build([&](const std::string& origin) {
    lab::Session session(session_of(run, {.profile = "build"}, origin));
    Measurement measured = GuestMount(guest, session).measure(kEmulated, and_flush(kThirdOfMake));
    measured.contender += ", build";
    return measured;
  });
  run.compare(
      {"seconds of make, native (plain NFS: the local build plus its wait in the guest)", on_disk + waited, native, 3});
  run.compare({"seconds of make, both emulated", plain, emulated, 3});
}

void gvfs_postmark(Run& run) {
  constexpr std::array<std::pair<const char*, const char*>, 3> kSetups{
      {{"polling", "data"}, {"delegation", "data"}, {"delegation", "all"}}};
  const Guest guest;
  for (const int part : {8, 4, 2, 1}) {
    netem::LinkShape shape = run.link.shape;
    shape.round_trip /= part;
    const std::string workload = fmt::format("round trip of {} ms", shape.round_trip / 1ms);
    // It mostly waits, so ours run meanwhile.
    auto rival = std::async(std::launch::async, plain_postmark, std::cref(guest), workload, relayed(shape));
    std::vector<Measurement> ours;
    for (const auto& [model, write_back] : kSetups)
      ours.push_back(our_postmark(run, model, write_back, workload, relayed(shape)));
    const double plain = run.add(rival.get()).seconds;
    for (const Measurement& measured : ours) {
      run.add(measured);
      if (part == 1)
        run.compare({"seconds of PostMark" + measured.contender.substr(kOurs.size()), plain, measured.seconds, 2});
    }
  }
}

void lossy_link(Run& run) {
  constexpr double kLossPercent = 1;
  const Guest guest;
  const auto netem = [&](double loss) -> Route {
    return [&, loss](uint16_t target) { return guest.through_netem(target, run.link.shape, loss); };
  };
  const auto ours = [&](const std::string& link, const Route& route, bool loses) {
    const auto checked = [&](const Measurement& measured) {
      require_right(!loses || guest.lost_packets() > 0, "the count of lost packets");
      return run.add(measured).seconds;
    };
    const double tree = checked(our_cold_headers(run, "cold libstdc++ headers, " + link, route));
    return std::pair(tree, checked(our_postmark(run, "delegation", "data", "PostMark, " + link, route)));
  };
  const std::string lossy = fmt::format("netem, {}% loss", kLossPercent);

  const auto [relay_tree, relay_postmark] = ours("relay", relayed(run.link.shape), false);
  run.add(plain_postmark(guest, "PostMark, relay", relayed(run.link.shape)));
  const auto [netem_tree, netem_postmark] = ours("netem", netem(0), false);
  const double lossy_postmark = ours(lossy, netem(kLossPercent), true).second;
  const double plain = run.add(plain_postmark(guest, "PostMark, " + lossy, netem(kLossPercent))).seconds;
  run.at_most(1.2, "times the relay's time across netem without loss: PostMark", netem_postmark / relay_postmark);
  run.at_most(1.2, "times the relay's time across netem without loss: the cold tree", netem_tree / relay_tree);
  run.compare({"seconds of PostMark, delegation, write-back data, across " + lossy, plain, lossy_postmark, 2});
}

}  // namespace tailorfs::bench
