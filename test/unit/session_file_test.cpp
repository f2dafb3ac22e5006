#include "sessions/config/session_file.h"

#include <cerrno>
#include <filesystem>

#include "sessions/commands/commands.h"
#include "sessions/os/paths.h"
#include "sessions/os/small_file.h"
#include "sessions/os/units.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

const std::string kKey(32, 'k');
const std::string kHead = "session: work\nkey_file: key\n";

class SessionFolder {
 public:
  SessionFolder() { REQUIRE(create_file(dir_ / "key", kKey + " \r\n", 0600)); }

  std::string operator/(const std::string& name) const { return dir_ / name; }

  Result<Settings> load(const std::string& text, Role role, std::vector<std::string> overrides = {}) const {
    REQUIRE(replace_file(dir_ / "s.yaml", text));
    return load_session({dir_ / "s.yaml", std::move(overrides)}, role);
  }

  // The message, without this folder's path.
  std::string refusal(const std::string& text, Role role, std::vector<std::string> overrides = {}) const {
    const Result<Settings> settings = load(text, role, std::move(overrides));
    REQUIRE_FALSE(settings);
    CHECK(settings.error().code == kWrongCall);
    std::string message = settings.error().message;
    const std::string prefix = dir_ / "";
    while (message.find(prefix) != std::string::npos) message.erase(message.find(prefix), prefix.size());
    return message;
  }

 private:
  TempDir dir_;
};

std::string with_line_ends(const std::string& text, const std::string& end) {
  std::string changed;
  for (const char letter : text) changed += letter == '\n' ? end : std::string(1, letter);
  return changed;
}

std::string utf16(std::u16string_view text, bool big_endian) {
  std::string bytes;
  for (const char16_t unit : text) {
    bytes += static_cast<char>(big_endian ? unit >> 8 : unit);
    bytes += static_cast<char>(big_endian ? unit : unit >> 8);
  }
  return bytes;
}

TEST_CASE("a short session file gets the documented defaults") {
  const SessionFolder folder;
  const auto settings = folder.load(kHead + "client: {server: 'gateway:1'}", Role::client);
  REQUIRE(settings);
  CHECK(settings->key == kKey);
  CHECK(settings->terms == SessionTerms{Model::delegation, {30s, 30s, 65536}, {60s, 10min, 8min}});
  CHECK(settings->server.rescan == 30s);
  CHECK(settings->client.write_back == WriteBack::none);
  CHECK(settings->client.flush_after == 30s);
  CHECK(settings->client.prefetch == Prefetch::automatic);
  CHECK(settings->server.listen.to_string() == "0.0.0.0:7049");
  CHECK(settings->server.state_dir.ends_with("/tailorfs/work"));
  CHECK(settings->client.listen.to_string() == "127.0.0.1:0");
  CHECK(settings->client.allow.empty());
  CHECK(settings->client.cache_dir.ends_with("/tailorfs/work"));
  CHECK(settings->client.cache_size == 10 * GiB);
}

TEST_CASE("every setting is read, and relative paths start at the session file's folder") {
  const SessionFolder folder;
  const auto settings = folder.load(kHead + R"(consistency: Polling
server: {listen: "[::1]:1", export: tree, state_dir: ./state/, rescan: Never}
client:
  server: gateway:2
  listen: 0.0.0.0:3
  allow: [10.0.0.0/8, "fd00::1"]
  cache_dir: ~/cache
  cache_size: 2 GB
  write_back: Data
  flush_after: 2m
  prefetch: Tree
delegation: {lease: 5s, expiry: never, renew: 1h}
polling: {interval: 5 sec, max_interval: 1m, buffer: 7}
)",
                                    Role::either);
  REQUIRE(settings);
  CHECK(settings->terms == SessionTerms{Model::polling, {5s, 1min, 7}, {5s, kNever, 1h}});
  CHECK(settings->server.rescan == kNever);
  CHECK(settings->client.write_back == WriteBack::data);
  CHECK(settings->client.flush_after == 2min);
  CHECK(settings->client.prefetch == Prefetch::tree);
  CHECK(settings->server.listen == Address{"::1", 1});
  CHECK(settings->server.origin == folder / "tree");
  CHECK(settings->server.state_dir == folder / "state");
  CHECK(settings->client.server == Address{"gateway", 2});
  CHECK(settings->client.listen == Address{"0.0.0.0", 3});
  CHECK(settings->client.allow.size() == 2);
  CHECK(settings->client.cache_dir == absolute_path("cache", home_folder()));
  CHECK(settings->client.cache_size == 2 * GiB);
}

TEST_CASE("a session file means the same in each encoding and with each line end") {
  const SessionFolder folder;
  const std::string clean = kHead + "server:\n  export: /café\n";
  const std::u16string wide = u"session: work\r\nkey_file: key\r\nserver:\r\n  export: /café\r\n";
  for (const std::string& text :
       {clean, "\xef\xbb\xbf" + clean, with_line_ends(clean, "\r\n"), with_line_ends(clean, "\r"), utf16(wide, false),
        utf16(u"\ufeff" + wide, false), utf16(u"\ufeff" + wide, true)}) {
    const auto settings = folder.load(text, Role::server);
    CAPTURE(text, settings.error().message);
    REQUIRE(settings);
    CHECK(settings->session == "work");
    CHECK(settings->server.origin == "/café");
  }
}

TEST_CASE("sizes and durations are read as people write them, and doubtful ones are refused") {
  for (const char* text : {"10GiB", "10 GB", "10g", "10240 mib", "10737418240"}) CHECK(*parse_size(text) == 10 * GiB);
  for (const char* text : {"90s", "90 sec", "1.5 Minutes", "1m30s", "90000ms"}) CHECK(*parse_duration(text) == 90s);
  for (const char* text : {"", "-1", "GiB", "1,5g", "1.5", "1.2.3g", "10 gallons", "1e9", "9999999999t", "1 024 MB"}) {
    CAPTURE(text);
    CHECK_FALSE(parse_size(text));
  }
  for (const char* text : {"", "30", "-1s", "1,5s", "1m30", "never", "99999999d"}) {
    CAPTURE(text);
    CHECK_FALSE(parse_duration(text));
  }
}

TEST_CASE("a mistake in a session file is refused with its line, its cause and the nearest spelling") {
  const SessionFolder folder;
  const std::vector<std::pair<std::string, std::string>> mistakes{
      {"client:\n  cache_sise: 1g", "4: unknown setting 'client.cache_sise'; did you mean 'client.cache_size'?"},
      {"cache_size: 1g", "3: unknown setting 'cache_size'; did you mean 'client.cache_size'?"},
      {"clinet: {}", "3: unknown setting 'clinet'; did you mean 'client'?"},
      {"client: {colour: red}", "3: unknown setting 'client.colour'; client takes server, listen, allow,"},
      {"client: {write_back: lazy}", "3: client.write_back: 'lazy' is unknown; use none, data, until-sync or all"},
      {"consistency: polling\nclient: {write_back: all}", "4: client.write_back: only a delegation lets"},
      {"consistency: close-to-open\nclient: {write_back: data}", "4: client.write_back: close-to-open promises"},
      {"client: {write_back: data, cache_size: 4095k}",
       "3: client.write_back: delayed writes need a client.cache_size"},
      {"delegation: {renew: 10m}", "3: delegation.renew: 10 min is not below delegation.expiry (10 min)"},
      {"delegation: {lease: never}", "3: delegation.lease: 'never' is no duration"},
      {"server: {rescan: nevr}", "3: server.rescan: 'nevr' is no duration; did you mean 'never'?"},
      {"consistency: poling", "3: consistency: 'poling' is unknown; did you mean 'polling'?"},
      {"consistency: strong",
       "3: consistency: 'strong' is unknown; use close-to-open, polling, delegation or whole-file"},
      {"consistency:", "3: consistency has no value"},
      {"consistency: [polling]", "3: consistency takes a plain value"},
      {"session: again", "3: 'session' is given twice, first at s.yaml:1"},
      {"polling: 5s", "3: 'polling' is a section"},
      {"polling: {interval: 5}", "3: polling.interval: '5' has no unit; did you mean '5s'?"},
      {"polling: {interval: 0s}", "3: polling.interval: '0s' is too short"},
      {"polling: {max_interval: 5s}", "3: polling.max_interval: 5 s is less than polling.interval (30 s)"},
      {"polling: {buffer: 0}", "3: polling.buffer: '0' is no whole number from 1"},
      {"server: {export: 'filer:/x'}", "3: server.export: 'filer:/x' is neither a directory nor a URL; did you mean"},
      {"client: {server: gateway}", "3: client.server: 'gateway' is not HOST:PORT"},
      {"client: {allow: [10.0.0.0/33]}", "3: client.allow: '10.0.0.0/33' needs a number from 0 to 32"},
      {"server:\n  state_dir: \"st\n  read_only: true\n", "4: server.state_dir: the value runs on into the next line"},
      {"server:\r\n  export: tree\r\n    read_only true", "4: server.export: the value runs on into the next line"},
      {"---\nconsistency: polling", "4: text follows the first YAML document"},
  };
  for (const auto& [text, message] : mistakes) {
    const std::string expected = "s.yaml:" + message;
    CHECK(folder.refusal(kHead + text, Role::observer).substr(0, expected.size()) == expected);
  }
}

TEST_CASE("the nearest spelling is never a setting that its reader would ignore") {
  const SessionFolder folder;
  const auto advice = [&](Role role, const std::string& name) { return folder.refusal(kHead, role, {name + "=1"}); };
  for (const char* name : {"read_only", "client.readonly", "server.readonly"})
    CHECK(advice(Role::client, name).ends_with("did you mean 'client.read_only'?"));
  CHECK(advice(Role::server, "read_only").ends_with("did you mean 'server.read_only'?"));
  for (const char* name : {"client.identity", "export", "server.exprot", "server.colour", "consistancy", "lease"})
    CHECK(advice(Role::client, name).ends_with("one of the server's, which a client ignores"));
  CHECK(advice(Role::server, "server.cache_size").ends_with("one of a client's, which the server ignores"));

  // A file serves both ends.
  CHECK(folder.refusal(kHead + "server: {exprot: /x}", Role::client).ends_with("did you mean 'server.export'?"));
  CHECK(folder.refusal(kHead + "client: {identity: pass}", Role::client).ends_with("which a client ignores"));
}

TEST_CASE("via, read_only and until-sync take the spellings that people use") {
  const SessionFolder folder;
  const std::string text = kHead + "client: {server: 'h:1', via: FUSE, read_only: Yes, write_back: Until_Sync}";
  const ClientSettings client = folder.load(text, Role::client)->client;
  CHECK(client.via == Via::fuse);
  CHECK(client.read_only);
  CHECK(client.write_back == WriteBack::until_sync);
  CHECK(folder.refusal(text, Role::client, {"client.via=smb"}).ends_with("use auto, nfs or fuse"));
  CHECK(folder.refusal(text, Role::client, {"consistency=polling"}).find("only a delegation") != std::string::npos);
}

TEST_CASE("a character that cannot be seen is named when it breaks the YAML") {
  const SessionFolder folder;
  CHECK(folder.refusal(kHead + "client:\n\tlisten: a:1", Role::observer).ends_with("indent with spaces, not tabs"));
  for (const char* text : {"session:\u00a0work\nkey_file: key", "session:\u00a0work # a name\nkey_file: key",
                           "\u200bsession: work", "client: {listen:\u202fa:1}", "\u00a0 session: work"}) {
    CHECK(folder.refusal("# Nothing\u00a0yet.\n" + std::string(text), Role::observer)
              .starts_with("s.yaml:2: this line holds a no-break"));
  }
}

TEST_CASE("a syntax error is blamed on a no-break space where there is one, and not on a byte-order mark") {
  const SessionFolder folder;
  for (const std::string& text : {std::string("session: 'a'\u00a0\n"), utf16(u"session: 'a'\u00a0\n", false)})
    CHECK(folder.refusal(text, Role::observer).ends_with("no-break spaces with plain ones"));
  CHECK(folder.refusal("\ufeff```yaml\n" + kHead, Role::observer).ends_with("remove the lines of backticks"));
}

TEST_CASE("a mistake is found in UTF-16 as in UTF-8") {
  const SessionFolder folder;
  CHECK(folder.refusal(utf16(u"\ufeffsession: a\r\nkey_file: 'key\r\nconsistency: polling\r\n", false), Role::observer)
            .starts_with("s.yaml:2: key_file: the value runs on"));
  CHECK(folder.refusal(utf16(u"session: a", true) + "x", Role::observer).ends_with("save the file as UTF-8"));
}

// The same text in UTF-8, UTF-16 and UTF-32, with each kind of line end. It may hold ASCII, and "%" for two letters
// that have the byte of a CR and of an LF in those wide encodings.
std::vector<std::string> ways_to_save(const std::string& text) {
  std::vector<std::string> ways;
  for (const char* end : {"\n", "\r\n", "\r"}) {
    std::string narrow;
    std::u16string wide;
    std::u16string widest;
    for (const char letter : with_line_ends(text, end)) {
      narrow += letter == '%' ? "\u010d\u4e0a" : std::string(1, letter);
      wide += letter == '%' ? u"\u010d\u4e0a" : std::u16string(1, letter);
    }
    for (const char16_t unit : wide) widest += {unit, 0};
    ways.insert(ways.end(), {narrow, utf16(u"\ufeff" + wide, false), utf16(wide, true), utf16(widest, false)});
  }
  return ways;
}

TEST_CASE("a value with spaces loads wherever it stands on one line, however the file is saved") {
  const SessionFolder folder;
  for (const std::string value : {"/my % tree", "/my % tree  # Ours.\n\n  # read_only: true\n", "\n    /my % tree\n",
                                  ">-\n    /my % tree\n", "\"/my\\x20% tree\"\n\n", "&top '/my % tree'\n"}) {
    for (const std::string& text : ways_to_save("# %\n" + kHead + "server:\n  export: " + value)) {
      const auto settings = folder.load(text, Role::server);
      CAPTURE(text, settings.error().message);
      REQUIRE(settings);
      CHECK(settings->server.origin == "/my \u010d\u4e0a tree");
    }
  }
}

TEST_CASE("a mistake gets the same line and cause however the file is saved") {
  const SessionFolder folder;
  const std::vector<std::pair<std::string, std::string>> mistakes{
      {"server:\n  export: /my % tree\n    read_only:true\n", "server.export: the value runs on"},
      {"server:\n  export: \"/tree\n  # read_only: true\n", "server.export: the value runs on"},
      {"server:\n  export: '\n  read_only: true\n  rescan: 1s'\n", "server.export: the value runs on"},
      {"server: {read_only: true,\n  export: /my\n  tree}\n", "server.export: the value runs on"},
      {"server:\n\texport: /tree\n", "indent with spaces, not tabs"},
      {"server:\n  listen: [::1]:7049\n", "put an IPv6 address in quotes"},
      {"server:\n  listen: '[::1]:7049' x\n", "check the indentation"},
      {"consistency: polling\n```\n", "remove the lines of backticks"},
  };
  for (const auto& [mistake, cause] : mistakes) {
    for (const std::string& text : ways_to_save("# %\n" + kHead + mistake)) {
      const std::string message = folder.refusal(text, Role::observer);
      CAPTURE(text, message);
      CHECK(message.starts_with("s.yaml:5: "));
      CHECK(message.find(cause) != std::string::npos);
    }
  }
}

TEST_CASE("each end requires only its own section") {
  const SessionFolder folder;
  const std::string server_file = kHead + "server: {export: tree}";
  const std::string client_file = kHead + "client: {server: 'gateway:1'}";
  CHECK(folder.load(server_file, Role::server));
  CHECK(folder.load(client_file, Role::either));
  CHECK(folder.refusal(server_file, Role::client).starts_with("s.yaml: client.server: this is missing"));
  CHECK(folder.refusal(client_file, Role::server).starts_with("s.yaml: server.export: this is missing"));
  CHECK(folder.refusal("", Role::client).starts_with("s.yaml: session: this is missing"));
}

TEST_CASE("the option --set overrides the session file, and is checked like it") {
  const SessionFolder folder;
  const std::string text = kHead + "client: {server: 'a:1', cache_size: 1g, allow: [10.0.0.1]}";
  const auto settings = folder.load(text, Role::client,
                                    {"client.cache_size=2GiB", "client.allow=[10.0.0.2, ::2]", "client.cache_dir=here",
                                     "polling.interval=2m", "delegation.expiry=10s", "client.access_log=log"});
  REQUIRE(settings);
  CHECK(settings->client.cache_size == 2 * GiB);
  CHECK(settings->client.allow.size() == 2);
  CHECK(settings->client.cache_dir == absolute_path("here"));
  CHECK(settings->terms.polling.max_interval == 2min);
  CHECK(settings->terms.delegation.renew == 8s);
  CHECK(settings->arguments.find("client.cache_dir=" + absolute_path("here")) != std::string::npos);
  CHECK(settings->arguments.find("client.access_log=" + absolute_path("log")) != std::string::npos);
  CHECK(folder.refusal(text, Role::client, {"client.size"}).starts_with("--set: 'client.size' is not NAME=VALUE"));
  CHECK(folder.refusal(text, Role::client, {"sesion=a"}) == "--set: unknown setting 'sesion'; did you mean 'session'?");
  CHECK(folder.refusal(text, Role::client, {"session=../a"}).starts_with("--set: session: '../a' is no session name"));
}

TEST_CASE("a key that is short or missing is refused") {
  const SessionFolder folder;
  REQUIRE(create_file(folder / "short", std::string(31, 'k') + "\n", 0600));
  const std::string rest = "\nsession: work\nserver: {export: tree}";
  CHECK(folder.refusal("key_file: short" + rest, Role::server).starts_with("s.yaml:1: key_file: short holds 31 bytes"));
  CHECK(folder.refusal("key_file: gone" + rest, Role::server).starts_with("s.yaml:1: key_file: gone does not exist"));
}

TEST_CASE("a proxy's folder may not lie in the export, unless it is on another machine") {
  const SessionFolder folder;
  std::filesystem::create_directory(folder / "tree");
  std::filesystem::create_directory_symlink("tree", folder / "alias");
  const std::string text = kHead + "server: {export: tree, state_dir: state}\nclient: {server: a:1, cache_dir: tree/c}";
  CHECK(folder.refusal(text, Role::server, {"server.state_dir=" + folder / "alias/state"})
            .starts_with("--set: server.state_dir: alias/state lies inside the exported directory"));
  CHECK(folder.load(text, Role::client));
  std::filesystem::create_directory(folder / "state");
  CHECK(folder.refusal(text, Role::client).starts_with("s.yaml:4: client.cache_dir: tree/c lies inside"));
}

TEST_CASE("init writes a session that loads, with a private key, and overwrites nothing") {
  const TempDir dir;
  const std::string tree = dir / "it's: a #tree";
  const std::string file = dir / "my work.yaml";
  std::filesystem::create_directory(tree);
  REQUIRE(commands::init(file, tree, "[::1]:99"));

  const auto settings = load_session({file}, Role::either);
  REQUIRE(settings);
  CHECK(settings->session == "my-work");
  CHECK(settings->terms == SessionTerms{Model::delegation});
  CHECK(settings->server.origin == tree);
  CHECK(settings->server.listen == Address{"::1", 99});
  CHECK(settings->client.server == Address{"::1", 99});
  CHECK(std::filesystem::status(settings->key_file).permissions() == std::filesystem::perms(0600));

  CHECK(commands::init(file, tree, "").error().code == EEXIST);
  CHECK(commands::init(dir / "my work.yml", tree, "").error().code == EEXIST);
  CHECK_FALSE(std::filesystem::exists(dir / "my work.yml"));
  CHECK(load_session({file}, Role::either)->key == settings->key);
}

}  // namespace
}  // namespace tailorfs::test
