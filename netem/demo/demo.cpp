#include "netem/demo/demo.h"

#include <fmt/format.h>

#include <array>
#include <cstdio>
#include <cstdlib>

#include "common/base/log.h"
#include "netem/demo/view.h"
#include "netem/relay.h"
#include "sessions/config/key_file.h"
#include "sessions/config/session_file.h"
#include "sessions/daemon/running_client.h"
#include "sessions/daemon/running_server.h"
#include "sessions/os/process.h"
#include "sessions/os/small_file.h"
#include "sessions/os/units.h"

namespace tailorfs::netem {
namespace {

namespace fs = std::filesystem;

constexpr LinkShape kWan{.round_trip = 40ms, .bits_per_second = 100'000'000};
constexpr std::string_view kSessionFile = R"(session: demo
key_file: demo.key
profile: team
server: {export: export, listen: "127.0.0.1:0", state_dir: state}
)";
// Few, because a cold read waits for a round trip or two a file.
constexpr size_t kFiles = 100;
constexpr std::array kSources{"/usr/include/c++", "/usr/share/doc", "/usr/share", "/usr/lib"};
constexpr const char* kTree = "tree";
constexpr const char* kNewFolder = "new";
constexpr const char* kNotes = "notes.txt";

template <class... Args>
void say(fmt::format_string<Args...> format, Args&&... args) {
  std::ignore = std::puts(fmt::format(format, std::forward<Args>(args)...).c_str());
  std::ignore = std::fflush(stdout);
}

// A temporary folder, which goes with this object.
class Scratch {
 public:
  explicit Scratch(fs::path path) : path_(std::move(path)) {}
  Scratch(const Scratch&) = delete;
  ~Scratch() {
    std::error_code failure;
    fs::remove_all(path_, failure);
    if (failure) log::warning("cannot remove {}: {}", path_.string(), failure.message());
  }

 private:
  fs::path path_;
};

struct Sample {
  std::string source;
  size_t files = 0;
  uint64_t bytes = 0;
};

// Copies the first small files that it can read.
Sample copy_sample(const fs::path& source, const fs::path& target) {
  Sample sample{source};
  std::error_code failure;
  fs::recursive_directory_iterator entry(source, fs::directory_options::skip_permission_denied, failure);
  for (; entry != fs::recursive_directory_iterator() && sample.files < kFiles; entry.increment(failure)) {
    if (entry->is_symlink(failure) || !entry->is_regular_file(failure)) continue;
    const Result<std::string> content = read_file(entry->path(), 256 * KiB);
    if (!content) continue;
    const fs::path copy = target / entry->path().lexically_relative(source);
    fs::create_directories(copy.parent_path(), failure);
    if (!create_file(copy, *content, 0644)) continue;
    ++sample.files;
    sample.bytes += content->size();
  }
  return sample;
}

class Demo {
 public:
  Demo(EventLoop& loop, fs::path folder) : loop_(loop), folder_(std::move(folder)), network_(loop) {}

  Task<Result<void>> run() {
    if (auto made = fill_export(); !made) co_return made;
    if (auto started = co_await start_server(); !started) co_return started;
    for (Client& client : clients_) {
      if (auto started = co_await start_client(&client); !started) co_return started;
    }
    say("");
    if (auto read = co_await read_tree("Cold read"); !read) co_return read;
    if (auto read = co_await read_tree("Warm read"); !read) co_return read;
    if (auto written = co_await write_tree(); !written) co_return written;
    co_return co_await share_edit();
  }

 private:
  struct Client {
    std::string name;
    std::unique_ptr<RunningClient> running;
    std::unique_ptr<View> view;
  };

  fs::path exported() const { return folder_ / "export"; }

  Result<void> fill_export() {
    std::error_code failure;
    if (!fs::create_directory(exported(), failure))
      return system_error("cannot create " + exported().string(), failure.value());
    if (auto made = create_file(exported() / kNotes, "Notes\n", 0644); !made) return made;
    for (const char* source : kSources) {
      const Sample sample = copy_sample(source, exported() / kTree);
      if (sample.files == 0) continue;
      say("Origin    {} files ({}) copied from {}", sample.files, format_size(sample.bytes), sample.source);
      return {};
    }
    return Error{ENOENT, fmt::format("cannot copy any file from /usr into {}", exported().string())};
  }

  Result<Settings> make_session() const {
    const std::string file = folder_ / "demo.yaml";
    if (auto made = create_file(file, kSessionFile, 0644); !made) return made.error();
    if (auto made = create_key_file(folder_ / "demo.key"); !made) return made.error();
    return load_session({file}, Role::server);
  }

  Task<Result<void>> start_server() {
    const Result<Settings> settings = make_session();
    if (!settings) co_return settings.error();
    settings_ = *settings;
    const Address any_port{"127.0.0.1", 0};
    auto server = co_await RunningServer::start(loop_, settings_);
    if (!server) co_return server.error();
    server_ = std::move(*server);

    auto relay = Relay::start(loop_, network_, any_port, server_->address(), kWan);
    if (!relay) co_return relay.error();
    relay_ = std::move(*relay);
    settings_.client.server = relay_->address();
    say("WAN       {} round trip, {} Mbit/s", format_duration(kWan.round_trip), kWan.bits_per_second / 1'000'000);
    say("Session   profile {}: only a sync waits for the origin, and others see each change at once",
        settings_.profile);
    co_return {};
  }

  Task<Result<void>> start_client(Client* client) {
    settings_.client.cache_dir = folder_ / (client->name + ".cache");
    auto running = co_await RunningClient::start(loop_, settings_);
    if (!running) co_return running.error();
    client->running = std::move(*running);
    const auto terms = co_await client->running->proxy().connected();
    if (!terms) co_return terms.error();

    const fs::path mount_point = folder_ / client->name;
    std::error_code ignored;  // Mounting fails then.
    fs::create_directory(mount_point, ignored);
    if (const auto mounted = client->running->mount_fuse(mount_point, [] {})) {
      client->view = mounted_view(loop_, mount_point, exported());
      say("Client {}  mounted at {}, through FUSE", client->name, mount_point.string());
    } else {
      client->view = direct_view(client->running->proxy().files(), exported());
      say("Client {}  called directly, without a mount ({})", client->name, mounted.error().message);
    }
    co_return {};
  }

  // All but the heartbeats, which go on whatever is read.
  static uint64_t calls_for_files(const LinkStatus& link) {
    uint64_t total = 0;
    for (const auto& [procedure, count] : link.calls) total += procedure == "GETINV" ? 0 : count;
    return total;
  }

  Task<Result<void>> read_tree(const char* title) {
    Client& client = clients_[0];
    const LinkStatus before = client.running->proxy().status().link;
    const Instant start = loop_.now();
    const Result<bool> same = co_await client.view->matches_export(kTree);
    if (!same) co_return same.error();
    if (!*same) co_return Error{EIO, "the tree that client A read differs from the origin's"};
    const LinkStatus after = client.running->proxy().status().link;
    say("{} by A   {:7.3f} s   {:3} calls across the WAN, {} received", title, to_seconds(loop_.now() - start),
        calls_for_files(after) - calls_for_files(before), format_size(after.bytes_received - before.bytes_received));
    co_return {};
  }

  Task<Result<void>> write_tree() {
    Client& writer = clients_[1];
    Instant start = loop_.now();
    if (auto made = co_await writer.view->make_files(kNewFolder, kFiles); !made) co_return made;
    say("Write by B       {:7.3f} s   {} new files", to_seconds(loop_.now() - start), kFiles);
    start = loop_.now();
    if (auto flushed = co_await writer.running->flush(); !flushed) co_return flushed;
    say("Flush by B       {:7.3f} s   until they were all committed at the origin", to_seconds(loop_.now() - start));
    co_return {};
  }

  Task<Result<void>> share_edit() {
    auto& [reader, writer] = clients_;
    if (auto cached = co_await reader.view->matches_export(kNotes); !cached) co_return cached.error();
    Instant start = loop_.now();
    if (auto appended = co_await writer.view->append(kNotes, "B was here."); !appended) co_return appended;
    say("Edit by B        {:7.3f} s   with a sync, which waits for the origin", to_seconds(loop_.now() - start));

    start = loop_.now();
    const Result<bool> seen = co_await reader.view->matches_export(kNotes);
    if (!seen) co_return seen.error();
    if (!*seen) co_return Error{EIO, "client A did not see the edit"};
    say("Seen by A        {:7.3f} s   at its first look, in a file that it had cached",
        to_seconds(loop_.now() - start));
    co_return {};
  }

  EventLoop& loop_;
  fs::path folder_;
  TcpNetwork network_;
  Settings settings_;
  std::unique_ptr<RunningServer> server_;
  std::unique_ptr<Relay> relay_;
  std::array<Client, 2> clients_{Client{"A"}, Client{"B"}};
};

Task<void> run_then_stop(Demo* demo, Result<void>* outcome, StopRequest* stop) {
  *outcome = co_await demo->run();
  stop->raise();
}

}  // namespace

Result<void> run_demo() {
  if (!log::enabled(log::Level::debug) && log::enabled(log::Level::info)) log::set_level(log::Level::warning);
  use_precise_timers();
  EventLoop loop;
  StopRequest stop(loop);

  const char* chosen = std::getenv("TMPDIR");
  const fs::path parent = chosen != nullptr && *chosen == '/' ? chosen : "/tmp";
  std::string folder = parent / "tailorfs-demo-XXXXXX";
  if (mkdtemp(folder.data()) == nullptr) {
    const Error error = system_error("cannot create a folder in " + parent.string());
    return Error{error.code, error.message + "; set TMPDIR to another place"};
  }
  const Scratch scratch(folder);

  Demo demo(loop, folder);
  Result<void> outcome = Error{EINTR, "the demo was interrupted"};
  Scope scope;
  scope.spawn(run_then_stop(&demo, &outcome, &stop));
  loop.run(stop.wait());
  if (outcome) say("\nTo serve files of your own, begin with `tailorfs init --help`, and the profile team.");
  return outcome;
}

}  // namespace tailorfs::netem
