// tailorfs-soak: eight clients under load, amid kills and cuts. See docs/testing.md.
#include <sched.h>

#include <CLI/CLI.hpp>
#include <deque>
#include <thread>

#include "test/soak/footprint.h"
#include "test/soak/ledger.h"
#include "test/soak/programs.h"

namespace tailorfs::soak {
namespace {

using Clock = std::chrono::steady_clock;

constexpr size_t kClients = 8;
constexpr std::array kWriteBacks{"all", "data", "none"};
// The first clients are never killed, nor is the server after half of the time, so that a leak has time to show.
constexpr size_t kSpared = kWriteBacks.size();
constexpr size_t kLedgerSteps = 12;
constexpr uint32_t kFioFiles = 4;

struct Tally {
  std::atomic<uint64_t> fio_runs = 0;
  std::atomic<uint64_t> postmark_runs = 0;
  uint64_t client_kills = 0;
  uint64_t server_kills = 0;
  uint64_t cuts = 0;
};

Duration up_to(Duration limit, std::mt19937_64& random) { return Duration(random() % limit.count()); }

class Soak {
 public:
  Soak(Duration length, uint64_t seed) : length_(length), seed_(seed) {
    for (size_t client = 0; client < kClients; ++client) ledgers_.emplace_back(session_.at_origin(), client, kClients);
    for (size_t client = 0; client < kClients; ++client)
      sites_.emplace_back(session_, kWriteBacks.at(client % kWriteBacks.size()));
    for (const std::string write_back : kWriteBacks) footprints_.emplace_back("client, write_back " + write_back);
    footprints_.emplace_back("server, since its last kill");
  }

  // Says whether every client has drained, and memory and descriptors stayed flat. All else that goes wrong fails the
  // run.
  bool run() {
    start_ = Clock::now();
    std::vector<std::jthread> workers;
    for (size_t client = 0; client < kClients; ++client) workers.emplace_back([this, client] { work(client); });
    std::mt19937_64 random(seed_);
    while (age() < length_) strike(random);
    workers.clear();

    const bool is_drained = unmount_all();
    check_origin();
    uint64_t acknowledged = 0;
    for (const Ledger& ledger : ledgers_) acknowledged += ledger.acknowledged();
    fmt::print("{} kills of clients, {} of the server, and {} cuts of links.\n", tally_.client_kills,
               tally_.server_kills, tally_.cuts);
    fmt::print("{} runs of fio, {} of postmark, and {} other synced writes: no wrong byte, and no loss.\n",
               tally_.fio_runs.load(), tally_.postmark_runs.load(), acknowledged);
    return std::ranges::count_if(footprints_, &Footprint::report) == std::ssize(footprints_) && is_drained;
  }

 private:
  Duration age() const { return Clock::now() - start_; }

  void work(size_t client) {
    // Otherwise a child of another thread would close this one's files, and so wait for a server that it is to start.
    lab::check_call(unshare(CLONE_FILES), "taking a table of descriptors");
    std::mt19937_64 random(seed_ + 1 + client);
    Site& site = sites_[client];
    const auto any_site = [&]() -> Site& { return sites_[random() % kClients]; };
    while (age() < length_) {
      const auto seed = static_cast<uint32_t>(random());
      const FioFile file{fmt::format("/ledger{}/fio{}", client, seed % kFioFiles), seed};
      site.insist([&](const std::string& top) { return file.write(top); });
      fio_files_[client][file.path] = file;
      for (size_t step = 0; step < kLedgerSteps; ++step) {
        ledgers_[client].change(site, random);
        if (step % 4 == 0) ledgers_[client].append(site);
        std::this_thread::sleep_for(up_to(2s, random));
        ledgers_[client].check_one(any_site(), random);
      }
      any_site().insist([&](const std::string& top) { return file.verify(top); });
      tally_.fio_runs += 2;
      const std::string folder = fmt::format("/postmark{}", client);
      tally_.postmark_runs += site.attempt([&](const std::string& top) { return run_postmark(top, folder, seed); });
    }
  }

  // Up to three faults at once. They are mended within a lease, so no conflict is excused.
  void strike(std::mt19937_64& random) {
    for (Duration calm = 1s + up_to(6s, random); calm > 0s; calm -= 500ms) {
      std::this_thread::sleep_for(500ms);
      for (size_t client = 0; client < kSpared; ++client) footprints_[client].sample(sites_[client].pid());
      footprints_.back().sample(session_.server().process().pid());
    }
    bool is_server_down = false;
    for (uint64_t faults = 1 + random() % 3; faults > 0; --faults) {
      const uint64_t choice = random() % 5;
      if (choice < 2) {
        const size_t client = kSpared + random() % (kClients - kSpared);
        say(fmt::format("killing client {}", client));
        sites_[client].kill();
        ++tally_.client_kills;
      } else if (choice == 2 && age() < length_ / 2 && !std::exchange(is_server_down, true)) {
        say("killing the server");
        session_.server().kill();
        ++tally_.server_kills;
      } else {
        const size_t client = random() % kClients;
        const bool is_silent = random() % 2 == 0;
        say(fmt::format("{} the link of client {}", is_silent ? "silencing" : "resetting", client));
        sites_[client].wan().cut(is_silent ? netem::Relay::Cut::silent : netem::Relay::Cut::reset);
        ++tally_.cuts;
      }
      std::this_thread::sleep_for(up_to(300ms, random));
    }
    std::this_thread::sleep_for(up_to(random() % 20 == 0 ? 20s : 2s, random));
    for (Site& site : sites_) site.wan().restore();
    if (is_server_down) session_.server().start();
    for (Site& site : sites_) site.mount_again();
  }

  void say(const std::string& event) const {
    fmt::print("{:7.1f} s  {}\n", to_seconds(age()), event);
    std::fflush(stdout);
  }

  // It goes on past a conflict, so that the origin is still checked.
  bool unmount_all() {
    bool is_drained = true;
    for (Site& site : sites_) {
      const lab::Outcome outcome = lab::run({"tailorfs", "umount", site.mount().path()});
      if (outcome.status != 0) say("FAILED: " + outcome.errors);
      is_drained = is_drained && outcome.status == 0;
    }
    return is_drained;
  }

  void check_origin() {
    for (size_t client = 0; client < kClients; ++client) {
      ledgers_[client].check_all(session_.at_origin());
      for (const auto& [path, file] : fio_files_[client]) {
        if (const std::string trouble = file.verify(session_.at_origin()); !trouble.empty()) lab::fail(trouble);
      }
    }
  }

  Duration length_;
  uint64_t seed_;
  Clock::time_point start_;
  // The cache is too small for all that a client reads, so that it evicts.
  lab::Session session_{
      {.consistency = "delegation",
       .settings = {{"client.cache_size", "32MiB"}, {"client.flush_after", "10s"}, {"peers.listen", "127.0.0.1:0"}}}};
  std::vector<Ledger> ledgers_;
  std::deque<Site> sites_;
  std::array<std::map<std::string, FioFile>, kClients> fio_files_;  // The last of each path.
  std::vector<Footprint> footprints_;
  Tally tally_;
};

}  // namespace
}  // namespace tailorfs::soak

int main(int argc, char** argv) {
  unsigned minutes = 30;
  uint64_t seed = std::random_device()();
  CLI::App app("Runs fio, postmark and synced writes on eight mounts, amid kills and cuts. It needs root.");
  app.add_option("--minutes", minutes, "How long it runs")->capture_default_str()->check(CLI::Range(1, 100'000));
  app.add_option("--seed", seed, "Decides the work and the faults, though not their timing");
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : 2;
  }
  // glibc then fills what it hands out. Otherwise resident memory wanders by some 10 MiB with how much of each
  // connection's buffers has been touched, and a leak of untouched memory would not show at all.
  setenv("MALLOC_PERTURB_", "165", 1);
  tailorfs::lab::enter_sandbox();
  fmt::print("Soaking for {} min, with --seed {}.\n", minutes, seed);
  return tailorfs::soak::Soak(std::chrono::minutes(minutes), seed).run() ? 0 : 1;
}
