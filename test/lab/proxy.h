#pragma once

#include <map>
#include <optional>
#include <string>

#include "test/lab/endpoint.h"
#include "test/lab/json.h"
#include "test/lab/process.h"

namespace tailorfs::lab {

// Values for --set, by the setting's dotted name.
using Settings = std::map<std::string, std::string>;
// Calls on the link, by procedure.
using Calls = std::map<std::string, uint64_t>;

uint64_t total(const Calls& calls);
// "GETATTR 2, READ 1".
std::string describe(const Calls& calls);
// What `now` has more than `before`.
Calls calls_since(Calls before, const Calls& now);

// How `tailorfs` is run for one member of a session.
struct Invocation {
  std::string session_file;
  Settings settings;
  uid_t user = 0;

  // `tailorfs VERB FILE ARGUMENTS... --set ...`.
  Command command(const std::string& verb, const Command& arguments = {}) const;
  // With `overrides` in place of its own settings of those names.
  Invocation with(const Settings& overrides) const;
  // Without the server's settings, of which a client would warn.
  Invocation only_for_client() const;
};

// A running proxy, as its control socket shows it.
class Proxy {
 public:
  virtual ~Proxy() = default;

  const Invocation& invocation() const { return invocation_; }
  virtual Json status() const = 0;
  pid_t pid() const { return static_cast<pid_t>(status().number("/pid")); }

  // Since the process started.
  Calls calls() const { return status().numbers("/link/calls"); }
  uint64_t calls(const std::string& procedure) const { return calls()[procedure]; }
  // The calls made while `work` runs, without those that only keep up the session: HELLO, NULL and GETINV.
  Calls calls_during(const std::function<void()>& work) const;

 protected:
  explicit Proxy(Invocation invocation) : invocation_(std::move(invocation)) {}

 private:
  Invocation invocation_;
};

// `tailorfs server` or `tailorfs client`. It keeps its port and its folder across restarts.
class ForegroundProxy : public Proxy {
 public:
  enum class Role : uint8_t { server, client };

  ForegroundProxy(Role role, Invocation invocation);

  // Returns once the ready file is there.
  void start();
  // With SIGKILL.
  void kill();
  // With SIGTERM. Gives the exit status.
  int stop();
  void crash_and_restart();

  Json status() const override;
  Json ready_file() const;
  uint16_t port() const { return static_cast<uint16_t>(ready_file().number("/port")); }
  // What a client serves.
  Endpoint endpoint() const { return {ready_file().text("/export"), port(), port()}; }
  // The state_dir or cache_dir.
  const std::string& folder() const;
  // Of the latest process.
  Process& process();

 private:
  Role role_;
  std::string ready_path_;
  std::optional<Process> process_;
};

// A FUSE mount made by `tailorfs mount`, and the client behind it.
class Mount : public Proxy {
 public:
  Mount(Invocation invocation, std::string path);
  Mount(const Mount&) = delete;
  Mount& operator=(const Mount&) = delete;
  ~Mount() override;

  const std::string& path() const { return path_; }
  std::string operator/(const std::string& name) const { return path_ + "/" + name; }
  Json status() const override;
  // By `tailorfs umount`.
  Outcome unmount();

 private:
  std::string path_;
  pid_t daemon_ = 0;
};

bool is_mounted(const std::string& path);

}  // namespace tailorfs::lab
