#include "sessions/commands/command_line.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <CLI/CLI.hpp>
#include <climits>
#include <cstdio>
#include <map>

#include "common/base/log.h"
#include "sessions/commands/commands.h"
#include "sessions/config/profiles.h"
#include "sessions/os/process.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

constexpr int kExitFailed = 1;
constexpr int kExitWrongCall = 2;

constexpr const char* kAbout = "tailorfs makes a file server across a WAN feel like a local disk.";
constexpr const char* kTargetHelp = "A session file, or a path in a mount";
constexpr const char* kFirstSteps = R"(
To begin:
  tailorfs init work.yaml --export DIR --server HOST:7049 --profile team
  tailorfs server work.yaml        on HOST
  tailorfs mount work.yaml DIR     on each client, with a copy of work.yaml and work.key
  tailorfs run work.yaml DIR -- make -C DIR     or mount for one job only

With the profile `team`, only a sync waits for the origin. Without a profile each change
does, unless client.write_back delays it. With `peers: on`, clients at one site fetch file
contents from each other. `init --help` lists the profiles for other kinds of work.

`tailorfs COMMAND --help` lists a command's options, with examples.
Exit status: 0 done, 1 failed, 2 wrong call or session file.)";

constexpr auto kExamples = std::to_array<std::pair<const char*, const char*>>({
    {"init", R"(
  tailorfs init work.yaml --export /srv/work --server gateway.example:7049 --profile team
  tailorfs init ci.yaml --export nfs://filer/projects --profile build)"},
    {"check", R"(
  tailorfs check work.yaml)"},
    {"server", R"(
  tailorfs server work.yaml
  tailorfs server work.yaml --set server.listen=0.0.0.0:0 --ready-file server.json)"},
    {"client", R"(
  tailorfs client work.yaml --set client.listen=127.0.0.1:2049)"},
    {"mount", R"(
  tailorfs mount work.yaml ~/work
  tailorfs mount work.yaml ~/work --via fuse --set client.offline=read
  tailorfs mount work.yaml ~/work --read-only
  tailorfs mount work.yaml ~/work --set client.write_back=until-sync
  tailorfs mount work.yaml ~/work --set peers=on)"},
    {"run", R"(
  tailorfs run work.yaml /tmp/work -- make -C /tmp/work -j8
  tailorfs run work.yaml /tmp/work --set client.write_back=all -- tar -C /tmp/work -xf sources.tar
  tailorfs run work.yaml /tmp/work -- sh -c 'cd "$TAILORFS_MOUNT" && ./analyse')"},
    {"umount", R"(
  tailorfs umount ~/work)"},
    {"list", R"(
  tailorfs list
  tailorfs list --json)"},
    {"status", R"(
  tailorfs status ~/work
  tailorfs status work.yaml --server --json)"},
    {"top", R"(
  tailorfs top ~/work
  tailorfs top work.yaml --server --interval 10s --count 6)"},
    {"warm", R"(
  tailorfs warm ~/work/src ~/work/data.bin
  tailorfs warm work.yaml / --metadata-only)"},
    {"invalidate", R"(
  tailorfs invalidate ~/work/results)"},
    {"flush", R"(
  make && tailorfs flush ~/work && echo "safe at the origin")"},
    {"conflicts", R"(
  tailorfs conflicts work.yaml
  tailorfs conflicts work.yaml --move NAME --to ~/work/report.mine)"},
});

class CommandLine {
 public:
  explicit CommandLine(const std::vector<ExtraCommand>& extras) : app_(kAbout, "tailorfs") {
    app_.set_version_flag("--version", "tailorfs " TAILORFS_VERSION);
    add_choice(app_, "--log-level", level_, "The least that is logged to standard error (default: info)",
               {{"debug", log::Level::debug},
                {"info", log::Level::info},
                {"warning", log::Level::warning},
                {"error", log::Level::error},
                {"off", log::Level::off}});
    app_.require_subcommand(0, 1);
    app_.fallthrough();
    app_.get_formatter()->label("SUBCOMMAND", "COMMAND");
    add_setup_commands();
    add_proxy_commands();
    add_mount_commands();
    add_cache_commands();
    add_write_back_commands();
    for (const ExtraCommand& extra : extras) add_command(extra.name, extra.help, extra.run);
    for (const auto& [name, example] : kExamples)
      app_.get_subcommand(name)->footer(fmt::format("\nExamples:{}", example));
    app_.footer(kFirstSteps);
  }

  Result<void> run(int argc, char** argv) {
    // CLI11 would take a job's words for lists and for commands of ours.
    const std::vector<std::string> words(argv, argv + argc);
    if (const auto dashes = std::ranges::find(words, "--");
        dashes != words.end() && names_run({words.begin(), dashes})) {
      job_.assign(dashes + 1, words.end());
      argc = static_cast<int>(dashes - words.begin());
    }
    try {
      app_.parse(argc, argv);
    } catch (const CLI::Success& help) {
      app_.exit(help);
      return {};
    } catch (const CLI::ParseError& wrong) {
      return explain(wrong);
    }
    if (!chosen_) return Error{kWrongCall, "name a command; `tailorfs --help` lists them"};
    log::set_level(level_);
    return chosen_();
  }

  JobEnd job_end() const { return job_end_; }

 private:
  using Action = std::function<Result<void>()>;

  bool names_run(std::span<const std::string> words) {
    for (const std::string& word : words.subspan(std::min<size_t>(words.size(), 1))) {
      if (!app_.get_subcommands([&word](const CLI::App* command) { return command->check_name(word); }).empty())
        return word == "run";
    }
    return false;
  }

  Result<void> run_job() {
    if (job_.empty() || !misplaced_job_.empty())
      return Error{kWrongCall, "name the job after --, as in `tailorfs run FILE DIR -- make -C DIR`"};
    return commands::run(file_to_mount(), folder_, job_, &job_end_);
  }

  // The flags come last, and so outweigh --set.
  SessionSource file_to_mount() const {
    SessionSource file = file_;
    if (!via_.empty()) file.overrides.push_back("client.via=" + via_);
    if (read_only_) file.overrides.emplace_back("client.read_only=true");
    return file;
  }

  void add_setup_commands() {
    CLI::App& init = add_command("init", "Write a session file and a new key",
                                 [this] { return commands::init(file_.path, origin_, server_, profile_); });
    init.add_option("FILE", file_.path, "The session file to write; the session takes its name")->required();
    init.add_option("--export", origin_, "What to serve")->type_name("DIR|nfs://HOST/PATH")->required();
    init.add_option("--server", server_, "Where clients reach the server (default: localhost:7049)")
        ->type_name("HOST:PORT");
    std::vector<std::string_view> profiles;
    for (const Profile& profile : shipped_profiles()) profiles.push_back(profile.name);
    init.add_option("--profile", profile_, "Settings for a kind of work: " + list_choices(profiles))->type_name("NAME");

    add_file(add_command("check", "Check a session file, and that its origin or server answers",
                         [this] { return commands::check(file_); }));
  }

  void add_proxy_commands() {
    CLI::App& server = add_command("server", "Run the proxy server in the foreground",
                                   [this] { return commands::server(file_, ready_file_); });
    CLI::App& client =
        add_command("client", "Run a proxy client in the foreground, and print how to mount its NFS port",
                    [this] { return commands::client(file_, ready_file_); });
    for (CLI::App* proxy : {&server, &client}) {
      add_file(*proxy);
      proxy->add_option("--ready-file", ready_file_, "Write the bound address here, as JSON, once it accepts")
          ->type_name("PATH");
    }
  }

  void add_mount_commands() {
    CLI::App& mount = add_command("mount", "Start a client in the background and mount it, or bring a dead mount back",
                                  [this] { return commands::mount(file_to_mount(), folder_, from_fstab_); });
    CLI::App& run = add_command("run", "Mount, run a job, send its writes and unmount; exits with the job's status",
                                [this] { return run_job(); });
    for (CLI::App* command : {&mount, &run}) {
      add_file(*command);
      command->add_option("DIR", folder_, "The mount point")->required();
      add_choice(*command, "--via", via_,
                 "Overrides client.via; auto is the kernel's NFS client where possible, else FUSE",
                 {{"auto", "auto"}, {"nfs", "nfs"}, {"fuse", "fuse"}});
      command->add_flag("--read-only", read_only_, "Refuse changes through this mount");
    }
    mount.add_flag("--from-fstab", from_fstab_)->group("");  // Only mount.tailorfs gives it.
    run.add_option("COMMAND", misplaced_job_, "After --: the job and its arguments")->type_name("");

    CLI::App& umount = add_command("umount", "Unmount, wait until every write is committed, and stop the client",
                                   [this] { return commands::umount(folder_); });
    umount.add_option("DIR", folder_, "The mount point")->required();

    add_command("list", "List this machine's servers, clients and mounts", [this] {
      return commands::list(json_);
    }).add_flag("--json", json_, "Print JSON");

    CLI::App& status = add_command("status", "Show a running proxy's link, cache and uncommitted writes",
                                   [this] { return commands::status(file_, status_); });
    add_file(status, "TARGET", kTargetHelp);
    status.add_flag("--server", status_.server, "Ask the proxy server on this machine, not the client");
    status.add_flag("--json", status_.json, "Print JSON");

    CLI::App& top = add_command("top", "Watch a running proxy's calls, latencies and traffic",
                                [this] { return commands::top(file_, top_); });
    add_file(top, "TARGET", kTargetHelp);
    top.add_flag("--server", top_.server, "Watch the proxy server on this machine, not the client");
    top.add_option("--interval", top_.interval, "Between two views (default: 1s)")->type_name("DURATION");
    top.add_option("-n,--count", top_.count, "End after so many views")
        ->type_name("N")
        ->check(CLI::Range(0, INT_MAX).description(""));
  }

  void add_cache_commands() {
    CLI::App& warm = add_command("warm", "Fetch files and trees into the cache",
                                 [this] { return commands::warm(paths_, metadata_only_); });
    CLI::App& invalidate = add_command("invalidate", "Forget what is cached of files and trees; delayed writes stay",
                                       [this] { return commands::invalidate(paths_); });
    for (CLI::App* command : {&warm, &invalidate}) {
      command->add_option("PATH", paths_.paths,
                          "Paths in a mount, or a session file and then paths from the top of the export");
      command->add_option("--from", paths_.list, "Read more paths, one a line; - is standard input")->type_name("LIST");
      add_overrides(*command, paths_.overrides);
    }
    warm.add_flag("--metadata-only", metadata_only_, "Fetch names and attributes, but no contents");
  }

  void add_write_back_commands() {
    add_file(add_command("flush", "Wait until every delayed write is committed at the origin",
                         [this] { return commands::flush(file_); }),
             "TARGET", kTargetHelp);

    CLI::App& conflicts = add_command("conflicts", "List or settle delayed writes that could not go to the origin",
                                      [this] { return commands::conflicts(file_, conflicts_); });
    add_file(conflicts, "TARGET", kTargetHelp);
    auto* json = conflicts.add_flag("--json", conflicts_.json, "Print the list as JSON");
    auto* drop = conflicts.add_option("--drop", conflicts_.drop, "Delete this client's version, for good");
    auto* move = conflicts.add_option("--move", conflicts_.move, "Keep this client's version as an ordinary file");
    auto* to = conflicts.add_option("--to", conflicts_.to, "The new file, or its folder; nothing is overwritten");
    const auto is_given = [](const std::string& value) { return std::string(value.empty() ? "it is empty" : ""); };
    for (CLI::Option* option : {drop, move, to}) option->check(is_given);
    drop->type_name("NAME")->excludes(json);
    move->type_name("NAME")->excludes(json)->excludes(drop)->needs(to);
    to->type_name("PATH")->needs(move);
  }

  CLI::App& add_command(const std::string& name, const std::string& help, const Action& action) {
    return *app_.add_subcommand(name, help)->group("Commands")->callback([this, action] { chosen_ = action; });
  }

  void add_file(CLI::App& command, const char* name = "FILE", const char* help = "The session file") {
    command.add_option(name, file_.path, help)->required();
    add_overrides(command, file_.overrides);
  }

  static void add_overrides(CLI::App& command, std::vector<std::string>& into) {
    // Read as a vector, a value in brackets would be split.
    const auto keep = [&into](const CLI::results_t& given) {
      into = given;
      return true;
    };
    command.add_option("--set", keep, "Override a setting, as in client.cache_size=2GiB; may be repeated")
        ->type_name("NAME=VALUE")
        ->take_all();
  }

  template <class T>
  static void add_choice(CLI::App& command, const char* name, T& into, const char* help,
                         const std::map<std::string, T>& choices) {
    std::vector<std::string> names;
    names.reserve(choices.size());
    for (const auto& choice : choices) names.push_back(choice.first);
    const std::string shown = fmt::format("{}", fmt::join(names, "|"));
    const auto keep = [&into, choices](const std::string& chosen) { into = choices.at(chosen); };
    command.add_option_function<std::string>(name, keep, help)
        ->transform(CLI::IsMember(names, CLI::ignore_case).description(""))
        ->type_name(shown);
  }

  Error explain(const CLI::ParseError& wrong) {
    if (const auto given = app_.get_subcommands(); !given.empty()) {
      return {kWrongCall, fmt::format("{}; see `tailorfs {} --help`", wrong.what(), given.front()->get_name())};
    }
    const std::vector<std::string> unknown = app_.remaining();
    if (unknown.empty() || unknown.front().starts_with('-'))
      return {kWrongCall, fmt::format("{}; see `tailorfs --help`", wrong.what())};
    const auto distance = [&unknown](const CLI::App* command) {
      const std::string& name = command->get_name();
      return std::pair(edit_distance(unknown.front(), name), !unknown.front().starts_with(name.front()));
    };
    const CLI::App* nearest = std::ranges::min(app_.get_subcommands(nullptr), {}, distance);
    const std::string advice = distance(nearest).first <= 2 ? fmt::format("did you mean '{}'?", nearest->get_name())
                                                            : "`tailorfs --help` lists them";
    return {kWrongCall, fmt::format("unknown command '{}'; {}", unknown.front(), advice)};
  }

  CLI::App app_;
  Action chosen_;
  log::Level level_ = log::Level::info;
  SessionSource file_;
  std::string origin_;
  std::string server_;
  std::string profile_;
  std::vector<std::string> job_;
  std::vector<std::string> misplaced_job_;
  JobEnd job_end_;
  std::string ready_file_;
  std::string folder_;
  std::string via_;
  bool read_only_ = false;
  bool from_fstab_ = false;
  bool json_ = false;
  commands::StatusOptions status_;
  commands::TopOptions top_;
  commands::ConflictOptions conflicts_;
  commands::PathOptions paths_;
  bool metadata_only_ = false;
};

// A reader that has had enough, as `head` has, is no failure.
Result<void> output_failure(int code) {
  return code == EPIPE ? Result<void>() : system_error("cannot write to standard output", code);
}

Result<void> run_and_print(CommandLine& command_line, int argc, char** argv) {
  try {
    Result<void> outcome = command_line.run(argc, argv);
    errno = EIO;
    const bool is_printed = std::fflush(stdout) == 0 && std::ferror(stdout) == 0;
    return outcome && !is_printed ? output_failure(errno) : outcome;
  } catch (const std::system_error& failure) {
    // From fmt::print, once the text outgrows the buffer.
    if (std::ferror(stdout) == 0) throw;
    return output_failure(failure.code().value());
  }
}

}  // namespace

int run_command_line(int argc, char** argv, const std::vector<ExtraCommand>& extras) {
  prepare_process();
  CommandLine command_line(extras);
  const Result<void> outcome = run_and_print(command_line, argc, argv);
  if (!outcome)
    std::ignore = std::fputs(fmt::format("tailorfs: {}\n", one_line(outcome.error().message)).c_str(), stderr);
  const JobEnd job = command_line.job_end();
  if (job.is_interrupted) die_of(SIGINT);
  if (outcome || job.status != 0) return job.status;
  return outcome.error().code == kWrongCall ? kExitWrongCall : kExitFailed;
}

}  // namespace tailorfs
