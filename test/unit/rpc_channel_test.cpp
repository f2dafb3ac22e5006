#include <openssl/err.h>

#include <deque>
#include <numeric>
#include <set>

#include "common/base/pack.h"
#include "common/net/tcp_network.h"
#include "rpc/transport/channel.h"
#include "rpc/transport/duplicate_cache.h"
#include "rpc/transport/record.h"
#include "rpc/transport/tls.h"
#include "test/support/catch.h"

namespace tailorfs::test {
namespace {

constexpr size_t kEnvelope = 44;  // Of a call without a credential, with its record mark.

// Answers each call with its arguments, once its procedure is not held.
struct Echo final : Service {
  Work take(Call call) override { return {answer(std::move(call)), announced}; }
  Task<Answer> answer(Call call) {
    begun.push_back(call.procedure);
    while (held.contains(call.procedure)) co_await changed.wait();
    co_return Answer{{call.arguments}};
  }
  void release() {
    held.clear();
    changed.notify_all();
  }

  std::vector<uint32_t> begun;
  std::set<uint32_t> held;
  size_t announced = 0;
  Condition changed;
};

using Outcome = std::optional<Result<Bytes>>;

// Two channels, joined over loopback.
struct Ends {
  Result<void> join(Network& dialling, Network& listening, ChannelLimits limits = {}) {
    const std::unique_ptr<Listener> listener = std::move(*listening.listen({"127.0.0.1", 0}));
    std::optional<Result<std::unique_ptr<Stream>>> dialled;
    Scope connecting;
    connecting.spawn(assign(&dialled, dialling.connect(listener->address(), SourcePort::any)));
    server.emplace(loop, loop.run(listener->accept()), limits);
    scope.spawn(assign(&server_end, server->run(&echo)));
    loop.run(connecting.join());
    if (!*dialled) return dialled->error();
    raw = (*dialled)->get();
    client.emplace(loop, std::move(**dialled));
    scope.spawn(assign(&client_end, client->run(nullptr)));
    return {};
  }
  void join(ChannelLimits limits = {}) { REQUIRE(join(tcp, tcp, limits)); }

  Outcome& start(uint32_t procedure, Bytes data = {}, Priority priority = Priority::foreground) {
    Outcome& outcome = outcomes.emplace_back();
    scope.spawn(assign(&outcome, client->call({1, 1, procedure}, {std::move(data)}, priority)));
    return outcome;
  }
  const Result<Bytes>& finish(const Outcome& outcome) {
    run_until([&] { return outcome.has_value(); });
    return *outcome;
  }
  void send_raw(std::string bytes) {
    const Payload pieces{Bytes(std::move(bytes))};
    REQUIRE(loop.run(raw->write(pieces)));
  }
  void run_until(const std::function<bool()>& done) {
    for (const Instant end = loop.now() + 30s; !done() && loop.now() < end;) loop.run(loop.sleep(1ms));
    REQUIRE(done());
  }

  EventLoop loop;
  TcpNetwork tcp{loop};
  std::unique_ptr<Network> tls = make_tls_network(tcp, loop, "session", "key");
  Echo echo;
  std::optional<Channel> server;
  std::optional<Channel> client;
  Stream* raw = nullptr;
  std::optional<Error> server_end;
  std::optional<Error> client_end;
  std::deque<Outcome> outcomes;
  Scope scope;
};

Bytes numbers(size_t size) {
  std::string text;
  while (text.size() < size) text += std::to_string(text.size() + size);
  return Bytes(text.substr(0, size));
}

TEST_CASE("Pipelined calls of all sizes get their own answers, with and without TLS") {
  Ends ends;
  Network& network = GENERATE(false, true) ? *ends.tls : ends.tcp;
  REQUIRE(ends.join(network, network).error().message == std::string());
  const std::vector<size_t> sizes{0, 4, 16 * KiB - kEnvelope, 16 * KiB, MiB, 8, MiB, 160 * KiB, MiB, MiB + 4, 12};
  for (const size_t size : sizes) ends.start(1, numbers(size));
  for (size_t i = 0; i < sizes.size(); ++i) CHECK((*ends.finish(ends.outcomes[i]) == numbers(sizes[i])));
  CHECK(ends.server->bytes_received() == std::reduce(sizes.begin(), sizes.end(), sizes.size() * kEnvelope));
}

TEST_CASE("A slow call does not hold up a later one") {
  Ends ends;
  ends.join();
  ends.echo.held = {1};
  const Outcome& slow = ends.start(1, Bytes("slow"));
  CHECK(ends.finish(ends.start(2, Bytes("fast")))->view() == "fast");
  CHECK(!slow);
  ends.echo.release();
  CHECK(ends.finish(slow)->view() == "slow");
}

TEST_CASE("A foreground call overtakes queued background calls") {
  Ends ends;
  ends.join();
  for (uint32_t i = 1; i <= 3; ++i) ends.start(i, Bytes::zeros(256 * KiB), Priority::background);
  ends.start(9);
  ends.run_until([&] { return ends.echo.begun.size() == 4; });
  CHECK(ends.echo.begun == std::vector<uint32_t>{9, 1, 2, 3});
}

TEST_CASE("A channel begins no more calls than its limits allow") {
  Ends ends;
  ends.join({.calls = 4, .bytes = 4 * MiB});
  ends.echo.announced = GENERATE(size_t{0}, 3 * MiB / 2);
  ends.echo.held = {1};
  for (int i = 0; i < 10; ++i) ends.start(1);
  ends.run_until([&] { return !ends.echo.begun.empty() && ends.server->bytes_received() == 10 * kEnvelope; });
  CHECK(ends.echo.begun.size() == (ends.echo.announced == 0 ? 4 : 2));
  ends.echo.release();
  for (const Outcome& outcome : ends.outcomes) CHECK(ends.finish(outcome));
}

TEST_CASE("A channel without a service refuses calls") {
  Ends ends;
  ends.join();
  CHECK(ends.loop.run(ends.server->call({1, 1, 1}, {})).error().code == EPROTO);
  CHECK(ends.finish(ends.start(1)));
}

TEST_CASE("A closed channel fails its calls, and lets those that it serves finish") {
  Ends ends;
  ends.join();
  ends.echo.held = {1};
  const Outcome& waiting = ends.start(1);
  ends.run_until([&] { return !ends.echo.begun.empty(); });
  ends.server->close({EINTR, "stopping"});
  CHECK(ends.finish(waiting).error().code == ECONNRESET);
  CHECK(ends.finish(ends.start(2)).error().code == ECONNRESET);
  CHECK(!ends.server_end);
  ends.echo.release();
  ends.run_until([&] { return ends.server_end.has_value(); });
  CHECK(ends.server_end->code == EINTR);
}

TEST_CASE("The answer to a cancelled call is dropped") {
  Ends ends;
  ends.join();
  Outcome never;
  Scope cancelled;
  cancelled.spawn(assign(&never, ends.client->call({1, 1, 1}, {Bytes("lost")})));
  cancelled.cancel();
  CHECK(ends.finish(ends.start(2, Bytes("kept")))->view() == "kept");
  CHECK(!never);
}

TEST_CASE("A watch spares a slow peer that answers pings, and drops a silent one") {
  Ends ends;
  ends.join();
  ends.scope.spawn(ends.client->watch({1, 1, 0}, 200ms));
  ends.echo.held = {1};
  const Outcome& slow = ends.start(1);
  ends.run_until([&] { return ends.echo.begun.size() > 5; });
  CHECK(ends.client->is_open());
  ends.echo.held.insert(0);
  CHECK(ends.finish(slow).error().code == ECONNRESET);
  CHECK(ends.loop.run(ends.client->closed()).code == ETIMEDOUT);
}

TEST_CASE("A record may come in fragments") {
  Ends ends;
  ends.join();
  const std::string call(flatten(encode_call(1, {1, 1, 7}, {})).view());
  ends.send_raw(pack(call.substr(0, 5), std::string()) + std::string(record_mark(call.size() - 5).view()) +
                call.substr(5));
  ends.run_until([&] { return !ends.echo.begun.empty(); });
  CHECK(ends.echo.begun.front() == 7);
}

TEST_CASE("An oversized record, endless fragments or nonsense end a channel") {
  const std::array inputs{std::pair(std::string(record_mark(kMaxRecord + 1).view()), EMSGSIZE),
                          std::pair(std::string(32 * KiB, '\0'), EMSGSIZE),
                          std::pair(std::string(record_mark(8).view()) + "nonsense", EPROTO)};
  for (const auto& [input, code] : inputs) {
    Ends ends;
    ends.join();
    ends.send_raw(input);
    CHECK(ends.loop.run(ends.server->closed()).code == code);
    CHECK(ends.echo.begun.empty());
  }
}

TEST_CASE("TLS refuses another key or another session") {
  for (const auto& [session, key] : {std::pair("session", "other"), std::pair("other", "key")}) {
    Ends ends;
    const auto stranger = make_tls_network(ends.tcp, ends.loop, session, key);
    CHECK(ends.join(*stranger, *ends.tls).error().code == EKEYREJECTED);
    CHECK(ends.loop.run(ends.server->closed()).code == EKEYREJECTED);
  }
}

// The library runs the link on its caller's thread, and OpenSSL keeps one queue of errors for each thread.
TEST_CASE("TLS outlasts an error that the program's own use of OpenSSL has left behind") {
  Ends ends;
  REQUIRE(ends.join(*ends.tls, *ends.tls));
  REQUIRE(ends.finish(ends.start(1)));
  ERR_raise(ERR_LIB_PEM, ERR_R_PEM_LIB);
  CHECK(ends.finish(ends.start(1)));
  CHECK(ends.finish(ends.start(1)));
}

TEST_CASE("TLS and clear text do not mix") {
  Ends ends;
  if (GENERATE(false, true)) {
    CHECK(!ends.join(*ends.tls, ends.tcp));
  } else {
    REQUIRE(ends.join(ends.tcp, *ends.tls));
    CHECK(!ends.finish(ends.start(1)));
  }
  CHECK(ends.echo.begun.empty());
}

TEST_CASE("A call that is sent again gets its first answer, even while that is being made") {
  EventLoop loop;
  Echo echo;
  DuplicateCache cache;
  const auto once = [&](uint64_t id, const char* text) {
    return cache.once({{id, 0}}, echo.answer({{1, 1, 1}, 0, Bytes(text)}));
  };
  echo.held = {1};
  std::array<Answer, 2> answers;
  Scope scope;
  scope.spawn(assign(&answers[0], once(1, "first")));
  scope.spawn(assign(&answers[1], once(1, "again")));
  echo.release();
  loop.run(scope.join());
  for (const Answer& answer : answers) CHECK(flatten(answer.results).view() == "first");
  CHECK(flatten(loop.run(once(1, "later")).results).view() == "first");
  CHECK(echo.begun.size() == 1);

  for (uint64_t id = 2; id < 5000; ++id) loop.run(once(id, "other"));
  CHECK(flatten(loop.run(once(1, "forgotten")).results).view() == "forgotten");
}

}  // namespace
}  // namespace tailorfs::test
