#include <sys/stat.h>

#include "sessions/commands/commands.h"
#include "sessions/config/profiles.h"
#include "sessions/os/small_file.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

struct InitialisedSession {
  explicit InitialisedSession(const std::string& profile = "") {
    REQUIRE(commands::init(file, "nfs://filer/projects", "", profile));
  }
  Result<Settings> load(std::vector<std::string> overrides = {}) const {
    return load_session({file, std::move(overrides)}, Role::client);
  }

  TempDir dir;
  std::string file = dir / "work.yaml";
};

TEST_CASE("init writes a valid file for every shipped profile, and overrides none of its settings") {
  REQUIRE(shipped_profiles().size() >= 4);
  for (const Profile& profile : shipped_profiles()) {
    CAPTURE(profile.name);
    const InitialisedSession session{std::string(profile.name)};
    const Result<Settings> settings = session.load();
    REQUIRE(settings.error().message == "");
    CHECK(profile.text.find("consistency: " + std::string(model_name(settings->terms.model))) != std::string::npos);
  }
}

TEST_CASE("a session file and --set override a profile, one setting at a time") {
  const InitialisedSession session("Repository");
  CHECK(session.load()->client.offline == Offline::read);
  CHECK(session.load()->terms.polling.max_interval == 1min);

  const Settings changed = *session.load({"client.offline=wait", "polling.interval=5m"});
  CHECK(changed.client.offline == Offline::wait);
  CHECK(changed.terms.polling.max_interval == 5min);
  CHECK(changed.terms.model == Model::polling);
  CHECK(session.load({"profile=VM_image"})->client.prefetch == Prefetch::none);
}

TEST_CASE("a peers section counts even when it is empty, and `peers: off` outweighs a profile's") {
  const InitialisedSession c2c("c2c");
  CHECK(c2c.load()->peers.value().listen.port == 0);
  CHECK(c2c.load({"peers.advertise=node7:0"})->peers.value().advertise == Address{"node7", 0});
  CHECK_FALSE(c2c.load({"peers=Off"})->peers);
  CHECK(c2c.load({"peers=node7:7050"}).error().message.ends_with("an address goes in peers.listen"));

  const InitialisedSession session;
  CHECK_FALSE(session.load()->peers);
  const std::string section = GENERATE("peers:", "peers: {}", "peers: on");
  REQUIRE(replace_file(session.file, "session: work\nkey_file: work.key\nclient: {server: 'host:1'}\n" + section));
  CHECK(session.load()->peers.value().listen == Address{"0.0.0.0", 7050});
}

TEST_CASE("a wrong profile, or one that does not suit the file, is refused with its line") {
  const InitialisedSession session("build");
  CHECK(session.load({"profile=biuld"}).error().message == "--set: profile: 'biuld' is unknown; did you mean 'build'?");
  CHECK(session.load({"consistency=close-to-open"})
            .error()
            .message.starts_with(session.file + ":5: in the profile build: client.write_back: "));
  CHECK(commands::init(session.dir / "other.yaml", "nfs://filer/projects", "", "fast").error().code == kWrongCall);
}

TEST_CASE("identity and read_only take the spellings that people use, and refuse the rest") {
  const InitialisedSession session;
  const auto identity = [&](const std::string& text) { return session.load({"server.identity=" + text}); };
  CHECK(identity("Squash_Root")->terms.identity == Identity{Identity::Rule::squash_root});
  CHECK(identity("1000:100")->terms.identity == Identity{Identity::Rule::fixed, 1000, 100});
  for (const char* wrong : {"1000", "1000:", ":100", "alice:staff", "-1:0", "4294967295:0", "1:2:3", "nobody"})
    CHECK(identity(wrong).error().message.find("UID:GID") != std::string::npos);
  CHECK(session.load({"server.read_only=Yes"})->terms.read_only);
  CHECK_FALSE(session.load({"server.read_only=FALSE"})->terms.read_only);
  CHECK_FALSE(session.load({"server.read_only=maybe"}));
}

TEST_CASE("a path that an editor or a habit has spoilt is refused, and does not name another folder") {
  const InitialisedSession session;
  const auto [value, cause] = GENERATE(table<std::string, std::string>({{"caf\xe9", "save the file as UTF-8"},
                                                                        {"my\u00a0cache", "no-break"},
                                                                        {"\u201c/cache\u201d", "curly quotes"},
                                                                        {"$HOME/cache", "does not expand"}}));
  REQUIRE(replace_file(session.file,
                       "session: work\nkey_file: work.key\nclient:\n  server: host:1\n  cache_dir: " + value));
  const std::string message = session.load().error().message;
  CHECK(message.starts_with(session.file + ":5: client.cache_dir: "));
  CHECK(message.find(cause) != std::string::npos);
}

TEST_CASE("a key that others can read or change is refused") {
  const InitialisedSession session;
  const std::string key = session.dir / "work.key";
  for (const mode_t mode : {0640, 0604, 0620, 0602}) {
    REQUIRE(chmod(key.c_str(), mode) == 0);
    CHECK(session.load().error().message.ends_with("run `chmod 600 " + key + "`"));
  }
  REQUIRE(chmod(key.c_str(), 0400) == 0);
  CHECK(session.load());
}

}  // namespace
}  // namespace tailorfs::test
