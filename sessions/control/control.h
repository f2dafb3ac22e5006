#pragma once

#include <sys/socket.h>

#include <functional>
#include <map>
#include <memory>
#include <string>

#include "common/async/event_loop.h"
#include "common/base/unique_fd.h"
#include "common/net/network.h"

// The socket in a proxy's folder through which commands reach it. The proxy greets with a newline, reads one line that
// names a request, answers "CODE\nTEXT" (an errno value and its message, or 0 and the result), and closes.
// The line of a job is "NAME SIZE", and that many bytes of input follow. Lines of "+PROGRESS" come before its answer.
// A proxy that turns a command away sends '!' and an error in place of the greeting.
namespace tailorfs {

constexpr Duration kControlPatience = 5s;

constexpr size_t kLongestJobInput = 64 * MiB;
constexpr size_t kLongestPublicJobInput = 4 * MiB;

// The abstract socket on which the proxy in `folder` answers those who may not enter that folder; see PublicSocket.
constexpr std::string_view kPublicSocketPrefix = "@tailorfs/proxy/";
std::string public_socket_name(const std::string& folder);
// What such a caller is told when that socket is of no help.
Error belongs_to_another(const std::string& folder);

// The requests that a caller may make.
class ControlRequests {
 public:
  // May take as long as it needs; other requests go on meanwhile.
  using Handler = std::function<Task<Result<std::string>>()>;
  // The same, but it keeps a line in `progress` up to date, and is cancelled if its command goes away.
  using Job = std::function<Task<Result<std::string>>(std::string input, std::string* progress)>;

  // With a `refusal`, the caller is not the proxy's owner, and gets that for every request that has not been added.
  explicit ControlRequests(Runtime& runtime, std::optional<Error> refusal = std::nullopt)
      : runtime_(runtime), refusal_(std::move(refusal)) {}

  void add(std::string request, Handler handler) { handlers_[std::move(request)] = std::move(handler); }
  void add_job(std::string name, Job job) { jobs_[std::move(name)] = std::move(job); }
  // For a request that never waits or fails.
  void add_query(std::string request, std::function<std::string()> answer);

  // Answers one command.
  Task<void> converse(std::unique_ptr<Stream> stream);

 protected:
  Runtime& runtime() const { return runtime_; }

 private:
  Task<Result<std::string>> handle(Stream& stream, std::string received);
  Task<Result<std::string>> supervise(Stream& stream, const Job& job, std::string input);

  Runtime& runtime_;
  std::optional<Error> refusal_;
  std::map<std::string, Handler> handlers_;
  std::map<std::string, Job> jobs_;
};

// Instead of a conversation, on a socket that has just been accepted. It does not wait.
void turn_away(int socket, const Error& why);

// For the proxy's owner and root.
class ControlServer : public ControlRequests {
 public:
  // The caller must hold the lock on `folder`.
  static Result<std::unique_ptr<ControlServer>> open(EventLoop& loop, const std::string& folder);
  ControlServer(Runtime& runtime, std::unique_ptr<Listener> listener, std::string path);
  ~ControlServer();

  // Gives the commands that are connected a moment to get their answers, before the process ends.
  Task<void> finish();

 private:
  Task<void> accept_forever();

  std::unique_ptr<Listener> listener_;
  std::string path_;
  Scope conversations_;
  Scope accepting_;
};

// A command's end. It blocks.
class ControlConnection {
 public:
  // Fails with ESRCH if no proxy runs in `folder`. On success, a proxy that is about to stop waits for the request.
  // Whoever may not use the folder gets the public socket, if the proxy is root's.
  static Result<ControlConnection> open(const std::string& folder);
  // Anybody can take an abstract name, so this fails with EACCES unless `trusts` the user who listens.
  static Result<ControlConnection> open_public(const std::string& name,
                                               const std::function<bool(const ucred&)>& trusts);

  bool is_public() const { return is_public_; }

  // Once only. An unknown request fails with ENOSYS. A `patience` of zero means no limit.
  Result<std::string> ask(const std::string& request, Duration patience = kControlPatience);
  // Instead of `ask`. It waits without limit.
  Result<std::string> run_job(const std::string& name, const std::string& input,
                              const std::function<void(std::string_view)>& show_progress);
  // Waits until the proxy's process has ended.
  void wait_for_exit();

 private:
  ControlConnection(UniqueFd socket, pid_t pid, bool is_public);
  Result<void> await_greeting();
  Error silence(int code) const;
  Result<std::string> read_answer(const std::string& start);

  UniqueFd socket_;
  pid_t pid_;
  bool is_public_;
  UniqueFd process_;
};

Result<std::string> ask_proxy(const std::string& folder, const std::string& request);

}  // namespace tailorfs
