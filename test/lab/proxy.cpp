#include "test/lab/proxy.h"

#include <sys/mount.h>

#include <csignal>
#include <filesystem>

#include "test/lab/files.h"

namespace tailorfs::lab {

uint64_t total(const Calls& calls) {
  uint64_t sum = 0;
  for (const auto& [procedure, count] : calls) sum += count;
  return sum;
}

std::string describe(const Calls& calls) {
  std::string text;
  for (const auto& [procedure, count] : calls)
    text += fmt::format("{}{} {}", text.empty() ? "" : ", ", procedure, count);
  return text;
}

Calls calls_since(Calls before, const Calls& now) {
  Calls made;
  for (const auto& [procedure, count] : now) {
    if (count != before[procedure]) made[procedure] = count - before[procedure];
  }
  return made;
}

Command Invocation::command(const std::string& verb, const Command& arguments) const {
  Command whole = {"tailorfs", verb, session_file};
  whole.insert(whole.end(), arguments.begin(), arguments.end());
  for (const auto& [name, value] : settings) whole.insert(whole.end(), {"--set", fmt::format("{}={}", name, value)});
  return user == 0 ? whole : as_user(user, whole);
}

Invocation Invocation::with(const Settings& overrides) const {
  Invocation changed = *this;
  for (const auto& [name, value] : overrides) changed.settings[name] = value;
  return changed;
}

Invocation Invocation::only_for_client() const {
  Invocation changed = *this;
  std::erase_if(changed.settings,
                [](const auto& each) { return each.first == "consistency" || each.first.starts_with("server."); });
  return changed;
}

Calls Proxy::calls_during(const std::function<void()>& work) const {
  const Calls before = calls();
  work();
  Calls made = calls_since(before, calls());
  for (const char* upkeep : {"HELLO", "NULL", "GETINV"}) made.erase(upkeep);
  return made;
}

ForegroundProxy::ForegroundProxy(Role role, Invocation invocation) : Proxy(std::move(invocation)), role_(role) {
  const std::string ready_folder = scratch_folder("ready");
  const uid_t user = this->invocation().user;
  check_call(chown(ready_folder.c_str(), user, user), "giving away " + ready_folder);
  ready_path_ = ready_folder + "/ready.json";
  start();
}

void ForegroundProxy::start() {
  const std::string verb = role_ == Role::server ? "server" : "client";
  std::filesystem::remove(ready_path_);
  process_.emplace(verb + ".log", invocation().command(verb, {"--ready-file", ready_path_}));
  const auto ready = [&] { return std::filesystem::exists(ready_path_); };
  eventually([&] { return ready() || !process().running(); });
  if (!ready()) fail(fmt::format("the proxy {} does not start", verb));
}

void ForegroundProxy::kill() { process().end(SIGKILL); }

int ForegroundProxy::stop() { return process().end(SIGTERM); }

void ForegroundProxy::crash_and_restart() {
  kill();
  start();
}

Json ForegroundProxy::status() const {
  Command arguments = {"--json"};
  if (role_ == Role::server) arguments.emplace_back("--server");
  return Json(output_of(invocation().command("status", arguments)));
}

Json ForegroundProxy::ready_file() const { return Json(read_file(ready_path_)); }

const std::string& ForegroundProxy::folder() const {
  return invocation().settings.at(role_ == Role::server ? "server.state_dir" : "client.cache_dir");
}

Process& ForegroundProxy::process() {
  if (!process_) fail("the proxy was never started");
  return *process_;
}

Mount::Mount(Invocation invocation, std::string path) : Proxy(std::move(invocation)), path_(std::move(path)) {
  output_of(this->invocation().command("mount", {path_, "--via", "fuse"}));
  daemon_ = static_cast<pid_t>(Mount::status().number("/pid"));
}

Mount::~Mount() {
  if (!is_mounted(path_)) return;
  ::kill(daemon_, SIGKILL);
  umount2(path_.c_str(), MNT_DETACH);
}

Json Mount::status() const {
  return Json(output_of(as_user(invocation().user, {"tailorfs", "status", path_, "--json"})));
}

Outcome Mount::unmount() { return run(as_user(invocation().user, {"tailorfs", "umount", path_})); }

bool is_mounted(const std::string& path) {
  return read_file("/proc/self/mounts").find(" " + path + " ") != std::string::npos;
}

}  // namespace tailorfs::lab
