#include "sessions/control/control.h"

#include <fmt/format.h>
#include <poll.h>
#include <sys/syscall.h>

#include <array>
#include <cerrno>

#include "common/async/contained.h"
#include "common/base/hash.h"
#include "common/net/socket_stream.h"
#include "sessions/os/deadline.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"
#include "sessions/os/unix_socket.h"

namespace tailorfs {
namespace {

constexpr size_t kLongestRequest = 8 * KiB;
constexpr size_t kLongestAnswer = 64 * MiB;
constexpr Duration kProgressInterval = 100ms;

std::string socket_path(const std::string& folder) { return folder + "/control"; }

Task<Result<void>> send_text(Stream& stream, std::string text) {
  const Bytes bytes(std::move(text));
  const std::span pieces(&bytes, 1);
  co_return co_await stream.write(pieces);
}

// It may read past the end of the line.
Task<Result<std::string>> read_line(Stream& stream) {
  std::string line;
  std::array<char, 256> buffer{};
  while (line.find('\n') == std::string::npos) {
    if (line.size() > kLongestRequest) co_return Error{EMSGSIZE, "the request is too long"};
    const Result<size_t> size = co_await stream.read(buffer);
    if (!size) co_return size.error();
    line.append(buffer.data(), *size);
  }
  co_return line;
}

Task<Result<std::string>> read_input(Stream& stream, std::string input, size_t size) {
  std::string buffer(64 * KiB, 0);
  while (input.size() < size) {
    const Result<size_t> more = co_await stream.read(buffer);
    if (!more) co_return more.error();
    input.append(buffer, 0, *more);
  }
  input.resize(size);
  co_return input;
}

Task<Result<std::string>> at_once(std::string answer) { co_return answer; }

Result<std::string> internal_error() { return Error{EIO, "the proxy has met an internal error; its log names it"}; }

std::string error_text(const Error& error) {
  return fmt::format("{}\n{}", error.code == 0 ? EIO : error.code, error.message);
}

}  // namespace

std::string public_socket_name(const std::string& folder) {
  return fmt::format("{}{:016x}", kPublicSocketPrefix, hash64(folder));
}

Error belongs_to_another(const std::string& folder) {
  return {EACCES, fmt::format("{} belongs to another user; run this as that user or as root", folder)};
}

void turn_away(int socket, const Error& why) {
  const std::string text = "!" + error_text(why);
  std::ignore = send(socket, text.data(), text.size(), MSG_NOSIGNAL | MSG_DONTWAIT);
}

Result<std::unique_ptr<ControlServer>> ControlServer::open(EventLoop& loop, const std::string& folder) {
  Result<UniqueFd> socket = listen_unix(socket_path(folder));
  if (!socket) return socket.error();
  return std::make_unique<ControlServer>(loop, make_socket_listener(loop, std::move(*socket)), socket_path(folder));
}

ControlServer::ControlServer(Runtime& runtime, std::unique_ptr<Listener> listener, std::string path)
    : ControlRequests(runtime), listener_(std::move(listener)), path_(std::move(path)) {
  accepting_.spawn(accept_forever());
}

ControlServer::~ControlServer() { unlink(path_.c_str()); }

void ControlRequests::add_query(std::string request, std::function<std::string()> answer) {
  add(std::move(request), [query = std::move(answer)] { return at_once(query()); });
}

Task<void> ControlServer::finish() {
  const Instant deadline = runtime().now() + kControlPatience;
  while (!conversations_.empty() && runtime().now() < deadline) co_await runtime().sleep(5ms);
}

Task<void> ControlServer::accept_forever() {
  while (true) {
    std::unique_ptr<Stream> stream = co_await listener_->accept();
    conversations_.spawn(converse(std::move(stream)));
  }
}

Task<void> ControlRequests::converse(std::unique_ptr<Stream> stream) {
  const Result<void> greeted = co_await send_text(*stream, "\n");
  if (!greeted) co_return;
  const Result<std::string> request = co_await read_line(*stream);
  if (!request) co_return;
  const Result<std::string> answer = co_await contained(handle(*stream, *request), internal_error());
  const std::string text = answer ? "0\n" + *answer : error_text(answer.error());
  std::ignore = co_await send_text(*stream, text);  // The command may have been interrupted.
}

Task<Result<std::string>> ControlRequests::handle(Stream& stream, std::string received) {
  const std::string line = received.substr(0, received.find('\n'));
  if (const auto handler = handlers_.find(line); handler != handlers_.end()) co_return co_await handler->second();

  const std::string name = line.substr(0, line.find(' '));
  const auto job = jobs_.find(name);
  const auto size = parse_number<size_t>(trim(std::string_view(line).substr(name.size())));
  if (job == jobs_.end() || !size)
    co_return refusal_.value_or(Error{ENOSYS, fmt::format("the proxy does not know '{}'", name)});
  if (*size > (refusal_ ? kLongestPublicJobInput : kLongestJobInput))
    co_return Error{EMSGSIZE, "the request is too long"};
  Result<std::string> input = co_await read_input(stream, received.substr(line.size() + 1), *size);
  if (!input) co_return input;
  co_return co_await supervise(stream, job->second, std::move(*input));
}

Task<Result<std::string>> ControlRequests::supervise(Stream& stream, const Job& job, std::string input) {
  std::string progress;
  std::optional<Result<std::string>> outcome;
  Condition finished;
  Scope scope;
  scope.spawn(announce_result(contained(job(std::move(input), &progress), internal_error()), &outcome, &finished));
  while (!outcome) {
    // This is also how we learn that the command has gone.
    const Result<void> told = co_await send_text(stream, "+" + progress + "\n");
    if (!told) co_return told.error();
    if (!outcome) co_await runtime_.wait_for(finished, kProgressInterval);
  }
  co_return *outcome;
}

Result<ControlConnection> ControlConnection::open(const std::string& folder) {
  Result<UniqueFd> socket = connect_unix(socket_path(folder), kControlPatience);
  if (!socket && socket.error().code == EACCES) {
    Result<ControlConnection> shared =
        open_public(public_socket_name(folder), [](const ucred& proxy) { return proxy.uid == 0; });
    if (shared || (shared.error().code != ESRCH && shared.error().code != EACCES)) return shared;
    return belongs_to_another(folder);
  }
  if (!socket) return socket.error();
  const Result<ucred> peer = peer_of(socket->get());
  if (!peer) return peer.error();

  ControlConnection connection(std::move(*socket), peer->pid, /*is_public=*/false);
  if (auto greeted = connection.await_greeting(); !greeted) return greeted.error();
  return connection;
}

Result<ControlConnection> ControlConnection::open_public(const std::string& name,
                                                         const std::function<bool(const ucred&)>& trusts) {
  Result<UniqueFd> socket = connect_unix(name, kControlPatience);
  if (!socket) return socket.error();
  const Result<ucred> peer = peer_of(socket->get());
  if (!peer) return peer.error();
  if (!trusts(*peer)) return belongs_to_another(name);

  ControlConnection connection(std::move(*socket), peer->pid, /*is_public=*/true);
  if (auto greeted = connection.await_greeting(); !greeted) return greeted.error();
  return connection;
}

ControlConnection::ControlConnection(UniqueFd socket, pid_t pid, bool is_public)
    : socket_(std::move(socket)),
      pid_(pid),
      is_public_(is_public),
      process_(static_cast<int>(syscall(SYS_pidfd_open, pid, 0))) {}

Result<void> ControlConnection::await_greeting() {
  char greeting = 0;
  const ssize_t size = read(socket_.get(), &greeting, 1);
  if (size != 1) return silence(size == 0 ? ECONNRESET : errno);
  if (greeting == '\n') return {};
  const Result<std::string> refusal = read_answer("");
  return refusal ? silence(ECONNRESET) : refusal.error();
}

Error ControlConnection::silence(int code) const {
  if (code == EAGAIN) return {ETIMEDOUT, fmt::format("the proxy (process {}) does not answer; is it suspended?", pid_)};
  return {ESRCH, fmt::format("the proxy (process {}) ended without an answer", pid_)};
}

Result<std::string> ControlConnection::ask(const std::string& request, Duration patience) {
  set_patience(socket_.get(), patience);
  if (auto sent = write_all(socket_.get(), request + "\n"); !sent) return silence(sent.error().code);
  return read_answer("");
}

Result<std::string> ControlConnection::run_job(const std::string& name, const std::string& input,
                                               const std::function<void(std::string_view)>& show_progress) {
  if (input.size() > (is_public_ ? kLongestPublicJobInput : kLongestJobInput))
    return Error{EMSGSIZE, "the request is too long; split it"};
  set_patience(socket_.get(), Duration::zero());
  const Result<void> sent = write_all(socket_.get(), fmt::format("{} {}\n{}", name, input.size(), input));
  if (!sent) return silence(sent.error().code);
  std::string line;
  for (char letter = 0; line.size() < kLongestRequest && read(socket_.get(), &letter, 1) == 1;) {
    line += letter;
    if (!line.starts_with('+')) break;
    if (letter != '\n') continue;
    show_progress(std::string_view(line).substr(1, line.size() - 2));
    line.clear();
  }
  return read_answer(line);
}

Result<std::string> ControlConnection::read_answer(const std::string& start) {
  Result<std::string> answer = read_to_end(socket_.get(), kLongestAnswer);
  if (!answer) return silence(answer.error().code);
  answer->insert(0, start);
  const size_t newline = answer->find('\n');
  const auto code = parse_number<int>(answer->substr(0, newline));
  if (!code || newline == std::string::npos) return silence(ECONNRESET);
  if (*code != 0) return Error{*code, answer->substr(newline + 1)};
  return answer->substr(newline + 1);
}

void ControlConnection::wait_for_exit() {
  // A process in another PID namespace cannot be watched.
  pollfd ended{.fd = process_.get(), .events = POLLIN};
  while (process_ && poll(&ended, 1, -1) < 0 && errno == EINTR) continue;
}

Result<std::string> ask_proxy(const std::string& folder, const std::string& request) {
  Result<ControlConnection> connection = ControlConnection::open(folder);
  if (!connection) return connection.error();
  return connection->ask(request);
}

}  // namespace tailorfs
