// How waits appear in `status`, `top`, the JSON and the metrics.
#include "sessions/config/settings.h"
#include "sessions/report/activity.h"
#include "sessions/report/metrics.h"
#include "sessions/report/report_json.h"
#include "sessions/report/status_text.h"
#include "test/support/catch.h"
#include "test/support/holds.h"

namespace tailorfs::test {
namespace {

ClientStatus status_of_a_clone() {
  Waits waits{{{"changes", {2000, 80s}}, {"reads", {100, 4s}}, {"origin", {}}, {"no_link", {1, 100s}}}, 3};
  waits.calls.push_back({.operation = "READ",
                         .uid = 1000,
                         .path = "/mine\n",
                         .time = 12s,
                         .cause = "other_client",
                         .waits_for = "client 00000000000000ab at 10.0.0.2:4711",
                         .client = ClientId{0xab},
                         .address = Address{"10.0.0.2", 4711}});
  waits.calls.push_back(
      {.operation = "close", .uid = 1001, .path = "/theirs", .time = 1s, .cause = "origin", .waits_for = "the origin"});
  return {.cache_size = GiB,
          .metadata = {99, 1},
          .waits = ClientWaits{waits, {25, 75}, {0, 10}},
          .last_terms = SessionTerms{.model = Model::delegation}};
}

// As a command gets it.
StatusReport reported(const ClientStatus& status, WriteBack write_back = WriteBack::none) {
  Settings settings;
  settings.session = "work";
  settings.client.write_back = write_back;
  const Result<StatusReport> report = parse_status(status_json(client_report(settings, {}, 200s, status)));
  REQUIRE(report);
  return *report;
}

TEST_CASE("status, top and the metrics give the time waited by cause, and the calls that wait") {
  const StatusReport report = reported(status_of_a_clone());
  const std::string calls = R"(waiting   READ of /mine\x0a, 12 s so far, for client 00000000000000ab at 10.0.0.2:4711
          close of /theirs, 1 s so far, for the origin
          and 1 more call
)";
  CHECK(holds(describe_status(report), R"(
metadata  25 of 100 operations (25%) did not wait for the server
data      0 of 10 operations (0%) did not wait for the server
waited    1.7 min for the link to come back, in 1 call
          1.3 min for round trips for changes, in 2000 calls
          4 s for round trips for reads and lookups, in 100 calls
)" + calls));

  StatusReport later = report;
  later.uptime += 2s;
  Waits& waits = std::get<ClientReport>(later.proxy).status.waits->waits;
  waits.causes["reads"].time += 500ms;
  waits.causes["quota"].time += 1s;  // Of a newer proxy.
  CHECK(holds(describe_activity(report, later), R"(
waited    50% of the time for quota
          25% of the time for round trips for reads and lookups
)" + calls));

  const std::string metrics = metrics_of(report);
  for (const char* line :
       {R"(wait_seconds_total{session="work",cause="changes"} 80)", R"(waits_total{session="work",cause="origin"} 0)",
        R"(waiting_calls{session="work"} 3)", R"(longest_wait_seconds{session="work"} 12)",
        R"(cache_hits_total{session="work",kind="metadata"} 99)"})
    CHECK(holds(metrics, std::string("\ntailorfs_") + line + "\n"));
}

TEST_CASE("status names until-sync only where changes dominate, and it would remove their round trips") {
  ClientStatus status = status_of_a_clone();
  const auto text = [&](WriteBack write_back = WriteBack::none) {
    return describe_status(reported(status, write_back));
  };
  for (const WriteBack mode : {WriteBack::none, WriteBack::data})
    CHECK(holds(text(mode), "`client.write_back: until-sync`"));
  CHECK(!reported(status, WriteBack::all).client()->advice);
  CHECK(!reported(status, WriteBack::until_sync).client()->advice);

  std::string instead;
  SECTION("reads dominate") { status.waits->waits.causes["reads"].time = 81s; }
  SECTION("hardly any wait") { status.waits->waits.causes = {{"changes", {2, 80ms}}}; }
  SECTION("read-only") { status.last_terms->read_only = true; }
  SECTION("no room for a journal") {
    status.cache_size = 0;
    instead = "`client.cache_size`";
  }
  SECTION("another model") {
    status.last_terms->model = GENERATE(Model::close_to_open, Model::polling, Model::whole_file);
    instead = "`consistency: delegation`";
  }
  CHECK(text().find("until-sync") == std::string::npos);
  CHECK(reported(status).client()->advice.has_value() == !instead.empty());
  CHECK(holds(text(), instead));
}

TEST_CASE("a report for an ordinary user has no path but of that user's own calls") {
  ClientStatus status = status_of_a_clone();
  status.flush_trouble = "cannot flush /theirs: no space";
  StatusReport report = reported(status);
  hide_paths_of_others(report, 1000);
  const std::string json = status_json(report);
  CHECK(holds(json, "/mine"));
  CHECK(json.find("theirs") == std::string::npos);
  CHECK(holds(describe_status(*parse_status(json)), "close of user 1001, 1 s so far, for the origin"));
  CHECK(!report.client()->status.flush_trouble.empty());
}

}  // namespace
}  // namespace tailorfs::test
