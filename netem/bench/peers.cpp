// Clients at one site that supply each other: the experiments of the C2Cfs paper, and deltas.
#include <future>
#include <list>
#include <random>

#include "common/base/bytes.h"
#include "netem/bench/contenders.h"
#include "netem/bench/inputs.h"
#include "netem/bench/scenarios.h"
#include "test/lab/files.h"
#include "test/lab/nfs_steps.h"

namespace tailorfs::bench {
namespace {

lab::Settings no_peers() { return {{"peers", "off"}}; }

lab::SessionOptions site_on(const Run& run, lab::Settings settings = {}, const std::string& folder = "") {
  return session_of(run, {.settings = std::move(settings), .profile = "c2c"}, folder);
}

Contender without_peers(Contender contender) {
  contender.name += ", no peers";
  return contender;
}

double wan_bytes(const Measurement& measured) { return static_cast<double>(measured.bytes_up + measured.bytes_down); }

std::string plant_at_origin(lab::Session& session, const std::string& name, size_t size, uint64_t seed = 1) {
  std::string content = lab::random_bytes(size, seed);
  lab::write_file(session.at_origin(name), content);
  lab::let_timestamps_age();
  return content;
}

// It keeps no second copy of the file.
void read_and_compare(lab::NfsCaller& nfs, const std::string& name, std::string_view content) {
  const lab::FileHandle file = lab::find(nfs, name);
  require_right(nfs.getattr(file).attributes.size == content.size(), "the size");
  for (size_t at = 0; at < content.size(); at += MiB)
    require_right(nfs.read(file, at, MiB).data == content.substr(at, MiB), "what was read");
}

Contender all_of_site(std::list<ThroughNfs>& clients) {
  Contender site = clients.front().contender();
  site.servers.resize(1);
  std::vector<const lab::Proxy*> proxies;
  for (ThroughNfs& client : clients) site.servers.push_back(proxies.emplace_back(&client.proxy())->pid());
  site.calls = [proxies] { return calls_of(proxies); };
  return site;
}

Measurement third_reader(const Run& run, const std::string& model, bool has_peers) {
  const Tree& tree = header_tree();
  const lab::Settings settings{{"consistency", model}, {"peers", has_peers ? "on" : "off"}};
  lab::Session session(site_on(run, settings, tree.folder));
  // Every other name at the top, with nothing fetched ahead, so that neither holds more than its half.
  for (size_t half = 0; half < 2 && has_peers; ++half) {
    const lab::Settings near{{"client.server", Address{lab::kLoopback, session.server().port()}.to_string()},
                             {"client.prefetch", "none"}};
    lab::NfsCaller nfs(session.add_client(near).endpoint());
    const std::vector<lab::ListedEntry> entries = lab::list(nfs, lab::find(nfs, "tree"));
    for (size_t i = half; i < entries.size(); i += 2) {
      if (entries[i].attributes.type == NF3DIR) read_tree(nfs, entries[i].handle);
      if (entries[i].attributes.type == NF3REG) lab::open_and_read(nfs, entries[i].handle);
    }
  }
  ThroughNfs third(session);
  return measure(has_peers ? third.contender() : without_peers(third.contender()), model,
                 [&] { require_right(read_tree(third.nfs(), third.nfs().root()) == tree.digest, "what was read"); });
}

// Filebench's web server, as the paper ran it.
class WebSite {
 public:
  WebSite() : folder_(lab::scratch_folder("pages")) {
    lab::shell(folder_, fmt::format("mkdir $(seq 0 {})", kFiles / kFilesInFolder - 1));
    std::gamma_distribution<double> sizes(1.5, 100'000 / 1.5);
    std::vector<double> popularity;
    for (size_t page = 0; page < kFiles; ++page) {
      const std::string content = lab::random_bytes(1 + static_cast<size_t>(sizes(dice_)), page);
      lab::write_file(fmt::format("{}/{}/{}", folder_, page / kFilesInFolder, page), content);
      hashes_.push_back(std::hash<std::string>()(content));
      popularity.push_back(1.0 / static_cast<double>(page + 1));
    }
    std::ranges::shuffle(popularity, dice_);
    std::discrete_distribution<size_t> zipf(popularity.begin(), popularity.end());
    while (requests_.size() < kFiles) requests_.push_back(zipf(dice_));
    lab::let_timestamps_age();
  }

  const std::string& folder() const { return folder_; }

  // The same requests each time, in a new order. As a kernel does, it looks up and reads each file once, and then
  // only checks it.
  void serve(lab::NfsCaller& nfs) {
    std::ranges::shuffle(requests_, dice_);
    const lab::FileHandle log = lab::put(nfs, fmt::format("log{}", ++logs_), "");
    std::map<size_t, lab::FileHandle> folders;
    std::map<size_t, lab::FileHandle> pages;
    for (size_t served = 0; const size_t page : requests_) {
      if (const auto known = pages.find(page); known != pages.end()) {
        require_right(nfs.getattr(known->second).status == NFS3_OK, "the answer to GETATTR");
      } else {
        const size_t parent = page / kFilesInFolder;
        if (!folders.contains(parent)) folders[parent] = lab::find(nfs, std::to_string(parent));
        pages[page] = nfs.lookup(folders[parent], std::to_string(page)).handle;
        require_right(std::hash<std::string>()(lab::open_and_read(nfs, pages[page])) == hashes_[page], "a page");
      }
      if (++served % kReadsPerAppend != 0) continue;
      const uint64_t end = (served / kReadsPerAppend - 1) * kAppend;
      require_right(nfs.write(log, end, lab::random_bytes(kAppend, dice_()), UNSTABLE).count == kAppend, "an append");
    }
    require_right(nfs.commit(log).status == NFS3_OK, "the answer to COMMIT");
  }

 private:
  static constexpr size_t kFiles = 5000;  // And as many requests.
  static constexpr size_t kFilesInFolder = 20;
  static constexpr size_t kReadsPerAppend = 10;
  static constexpr size_t kAppend = 16 * KiB;

  std::string folder_;
  std::mt19937_64 dice_{1};
  std::vector<size_t> hashes_;
  std::vector<size_t> requests_;
  int logs_ = 0;
};

}  // namespace

void second_reader(Run& run) {
  constexpr size_t kSize = 100'000'000;
  lab::Session session(site_on(run));
  const std::string content = plant_at_origin(session, "file", kSize);
  const auto time = [&](ThroughNfs& client, const Contender& contender, const std::string& workload) {
    return run.add(measure(contender, workload, [&] { read_and_compare(client.nfs(), "file", content); }));
  };
  ThroughNfs loner(session, no_peers());
  ThroughNfs one(session);
  ThroughNfs two(session);
  const Measurement alone = time(loner, without_peers(loner.contender()), "first client");
  const Measurement first = time(one, one.contender(), "first client");
  const Measurement second = time(two, two.contender(), "second client");
  run.at_most(1, "% of the bytes cross the WAN for the second client", 100 * wan_bytes(second) / kSize);
  run.at_most(20, "% of the first client's time for the second (paper: 44)", 100 * second.seconds / first.seconds);
  run.at_most(2, "% more time for the first client (paper: 2.5)", 100 * (first.seconds / alone.seconds - 1));
}

void eight_readers(Run& run) {
  constexpr size_t kSize = 32'000'000;
  lab::Session session(site_on(run));
  std::list<ThroughNfs> clients;
  while (clients.size() < 8) clients.emplace_back(session);
  for (uint64_t seed = 0; const auto& [order, launch] :
                          {std::pair("in turn", std::launch::deferred), std::pair("at once", std::launch::async)}) {
    const std::string name = order;
    const std::string content = plant_at_origin(session, name, kSize, ++seed);
    const Measurement measured = run.add(measure(all_of_site(clients), name, [&, how = launch] {
      std::vector<std::future<void>> reads;
      for (ThroughNfs& client : clients)
        reads.push_back(std::async(how, read_and_compare, std::ref(client.nfs()), name, std::string_view(content)));
      for (std::future<void>& read : reads) read.get();
    }));
    run.at_most(1.2, "copies cross the WAN, " + name, wan_bytes(measured) / kSize);
    if (launch == std::launch::async) {
      run.at_most(2, "times as long for all eight at once as the link takes for one copy",
                  measured.seconds * static_cast<double>(run.link.shape.bits_per_second) / (8 * kSize));
    }
  }
}

void shared_tree(Run& run) {
  for (const std::string model : {"close-to-open", "delegation"}) {
    const Measurement alone = run.add(third_reader(run, model, false));
    const Measurement shared = run.add(third_reader(run, model, true));
    run.at_most(25, "% of the bytes without peers, under " + model, 100 * wan_bytes(shared) / wan_bytes(alone));
    run.at_most(110, "% of the calls without peers, under " + model + " (paper: 253)",
                100 * static_cast<double>(shared.working_calls()) / static_cast<double>(alone.working_calls()));
  }
}

void web_servers(Run& run) {
  WebSite site;
  PlainNfs plain(site.folder(), run.link.shape);
  const Measurement rival = run.add(measure(plain.contender(), "any client", [&] { site.serve(plain.nfs()); }));
  const auto least_saving = [&](const std::string& prefetch, int clients) {
    lab::Session session(site_on(run, {{"client.prefetch", prefetch}}, site.folder()));
    double most = 0;
    for (int number = 1; number <= clients; ++number) {
      ThroughNfs client(session);
      const std::string workload = fmt::format("client {}, prefetch {}", number, prefetch);
      const Measurement measured = run.add(measure(client.contender(), workload, [&] { site.serve(client.nfs()); }));
      if (number > 1) most = std::max(most, wan_bytes(measured));
    }
    return 100 * (1 - most / wan_bytes(rival));
  };
  run.at_least(90, "% less traffic than plain NFS for each later client, without prefetch (paper: 88)",
               least_saving("none", 4));
  // The first client brings nearly the whole site, and the second the rest.
  run.at_least(90, "% less traffic than plain NFS for the second client, with prefetch", least_saving("auto", 2));
}

void read_then_write(Run& run) {
  constexpr size_t kSize = 10'000'000;
  lab::Session session(site_on(run));
  std::string content = plant_at_origin(session, "file", kSize);
  double most = 0;
  for (int number = 1; number <= 4; ++number) {
    const ThroughFuse client(session);
    const std::string next = lab::random_bytes(kSize, 1 + number);
    const Measurement measured = run.add(measure(client.contender(), fmt::format("client {}", number), [&] {
      require_right(lab::read_file(client.mount() / "file") == content, "what was read");
      lab::write_file(client.mount() / "file", next);
    }));
    content = next;
    if (number > 1) most = std::max(most, wan_bytes(measured));
  }
  require_right(lab::read_file(session.at_origin("file")) == content, "the file at the origin");
  run.at_most(1.02, "times its writes cross the WAN for each later client", most / kSize);
}

void small_change(Run& run) {
  lab::Session session(site_on(run));
  std::string content = plant_at_origin(session, "file", GiB);
  ThroughNfs loner(session, no_peers());
  ThroughNfs peer(session);
  for (ThroughNfs* client : {&loner, &peer}) read_and_compare(client->nfs(), "file", content);

  constexpr uint64_t kPlace = 700 * MiB + 12 * KiB;
  const std::string change = lab::random_bytes(4 * KiB, 2);
  ThroughNfs writer(session);
  require_right(writer.nfs().write(lab::find(writer.nfs(), "file"), kPlace, change).count == change.size(),
                "the write");
  content.replace(kPlace, change.size(), change);
  for (ThroughNfs* client : {&loner, &peer}) {
    const Contender contender = client == &loner ? without_peers(loner.contender()) : peer.contender();
    const Measurement measured =
        run.add(measure(contender, "read 1 GiB again", [&] { read_and_compare(client->nfs(), "file", content); }));
    run.at_most(2, fmt::format("MiB cross the WAN, {} peers", client == &loner ? "without" : "with"),
                wan_bytes(measured) / MiB);
  }
}

}  // namespace tailorfs::bench
