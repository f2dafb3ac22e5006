#include <cerrno>

#include "sessions/report/activity.h"
#include "sessions/report/metrics.h"
#include "sessions/report/report_json.h"
#include "sessions/report/status_text.h"
#include "test/support/catch.h"
#include "test/support/holds.h"

namespace tailorfs::test {
namespace {

// Answers as release 0.1.0 gives them, with every field in use, and what its commands print for them.
// Never add a field here: a command must go on reading these.
const std::string kClientAnswer = R"(
{"bytes_from_cache":101,"bytes_from_peers":102,"bytes_from_server":103,"bytes_read":104,"bytes_unchanged":105,
"bytes_written":106,"cache":{"bytes":315852,"data":{"hits":1,"misses":3},"dir":"/cache","hits":7,
"metadata":{"hits":6,"misses":4},"misses":7,"size":10737418240},"conflicts":2,"consistency":"delegation",
"dirty_age_ms":2500,"dirty_bytes":107,"dirty_files":3,"dirty_names":4,"flush_trouble":"the origin is full",
"id":"e705ca41fdfef3b7","identity":"squash-root",
"latency_bounds_us":[10,30,100,300,1000,3000,10000,30000,100000,300000,1000000,3000000,10000000,30000000],
"link":{"bytes_received":302841,"bytes_sent":1065,"calls":{"HELLO":1,"READ":9},"connected":false,"connections":6,
"round_trip_ms":1.336231,"server":"gateway:7049","trouble":"connection refused"},"listen":"[::1]:2049",
"metrics":{"listen":"127.0.0.1:34583","port":34583},"operations":{"READ":{"calls":3,"errors":1,
"latencies":[0,1,0,0,0,0,2,0,0,0,0,0,0,0,0],"seconds":0.00770365}},"peers":{"avoided":["10.0.0.2:7050"],
"bytes_served":109,"listen":"127.0.0.1:43177","port":43177,"rejected_blocks":7},"pid":4641,"port":2049,
"prefetched_bytes":108,"profile":"build","read_only":true,"recalls":5,"role":"client","serving_offline":true,
"session":"work","uptime_ms":1000,"write_back":"all"})";

const std::string kClientText = R"(
session   work, delegation, with write-back, read-only, identity squash-root, profile build
client    process 4641, up for 1 s
metrics   http://127.0.0.1:34583/metrics
NFS port  [::1]:2049
link      waiting for gateway:7049 (connection refused)
offline   serving what is cached, which may be out of date
traffic   1 KiB sent, 295.7 KiB received
calls     10: HELLO 1, READ 9
cache     308.4 KiB of 10 GiB, in /cache
metadata  6 of 10 operations (60%) did not wait for the server
data      1 of 4 operations (25%) did not wait for the server
programs  104 B read, 106 B written
sources   101 B from the cache, 103 B from the server, 102 B from peers, 105 B from older copies
peers     109 B served at 127.0.0.1:43177; 7 wrong blocks rejected; avoiding 10.0.0.2:7050
prefetch  108 B fetched in bulk
recalls   5 received
writes    107 B not yet committed at the origin, with 4 changes of names or attributes, in 3 files; the oldest has waited 2.5 s
trouble   the origin is full
conflicts changes to 2 files did not reach the origin; see `tailorfs conflicts`
)";

const std::string kClientView = R"(
work, delegation, client in process 4641, over the last 1 s
server    gateway:7049, away: connection refused; serving what is cached
programs  104 B/s read, 106 B/s written
sources   101 B/s cache, 103 B/s server, 102 B/s peers
cache     308.4 KiB of 10 GiB; hits: metadata 60%, data 25%
dirty     107 B in 3 files, the oldest 2.5 s; 2 conflicts
link      1 KiB/s up, 295.7 KiB/s down, 10.0 calls/s, 5.0 recalls/s

OPERATION      CALLS/S       MEAN 99% WITHIN        TOTAL   ERRORS
READ               3.0     2.6 ms      10 ms            3        1
)";

const std::string kServerAnswer = R"(
{"clients":[{"address":"127.0.0.1:42754","id":"e705ca41fdfef3b7"}],"consistency":"delegation","export":"/tree",
"held_files":3,"identity":"squash-root","in_grace":true,
"latency_bounds_us":[10,30,100,300,1000,3000,10000,30000,100000,300000,1000000,3000000,10000000,30000000],
"link":{"bytes_received":1065,"bytes_sent":302841,"calls":{"HELLO":1,"READ":9}},"listen":"127.0.0.1:39643",
"metrics":{"trouble":"the port is taken"},"operations":{"READ":{"calls":3,"errors":1,
"latencies":[0,1,0,0,0,0,2,0,0,0,0,0,0,0,0],"seconds":0.00770365}},"origin_wait_ms":1500,"pid":4589,"port":39643,
"profile":"build","read_only":false,"recalls":5,"role":"server","session":"work","uptime_ms":1000})";

const std::string kServerText = R"(
session   work, delegation, identity squash-root, profile build
server    process 4589, up for 1 s
metrics   the port is taken
export    /tree
trouble   the origin has left a call unanswered for 1.5 s
listen    127.0.0.1:39643
traffic   295.7 KiB sent, 1 KiB received
calls     10: HELLO 1, READ 9
held      3 files that clients use without asking
recalls   5 sent
grace     calls wait until the clients of the last run are back, or their lease is over
clients   1 connected
          e705ca41fdfef3b7 at 127.0.0.1:42754
)";

const std::string kServerView = R"(
work, delegation, server in process 4589, over the last 1 s
clients   1 connected, holding 3 files; in grace
link      295.7 KiB/s up, 1 KiB/s down, 10.0 calls/s, 5.0 recalls/s

ORIGIN CALL    CALLS/S       MEAN 99% WITHIN        TOTAL   ERRORS
READ               3.0     2.6 ms      10 ms            3        1
)";

StatusReport parsed(const std::string& answer) {
  const Result<StatusReport> report = parse_status(answer);
  REQUIRE(report);
  return *report;
}

std::string without_blanks(std::string text) {
  std::erase_if(text, [](char letter) { return letter == ' ' || letter == '\n'; });
  return text;
}

std::string replaced(std::string text, const std::string& part, const std::string& by) {
  return text.replace(text.find(part), part.size(), by);
}

TEST_CASE("a released proxy's status is written again as it was read") {
  for (const std::string& answer : {kClientAnswer, kServerAnswer})
    CHECK(without_blanks(status_json(parsed(answer))) == without_blanks(answer));
}

TEST_CASE("status and top describe a released proxy as the release did") {
  CHECK("\n" + describe_status(parsed(kClientAnswer)) == kClientText);
  CHECK("\n" + describe_status(parsed(kServerAnswer)) == kServerText);
  CHECK("\n" + describe_activity({}, parsed(kClientAnswer)) == kClientView);
  CHECK("\n" + describe_activity({}, parsed(kServerAnswer)) == kServerView);
}

TEST_CASE("top shows what has happened since the last report of the same process") {
  const StatusReport before = parsed(kClientAnswer);
  StatusReport now = before;
  now.uptime += 2s;
  std::get<ClientReport>(now.proxy).status.bytes_read += 600;
  now.operations.at("READ").add(Status::ok, 2s);
  const std::string view = describe_activity(before, now);
  CHECK(holds(view, "over the last 2 s\n"));
  CHECK(holds(view, "programs  300 B/s read, 0 B/s written\n"));
  CHECK(holds(without_blanks(view), without_blanks("READ 0.5 2 s 3 s 4 1")));

  // The younger report is of a process that has got the same number.
  CHECK("\n" + describe_activity(now, parsed(kClientAnswer)) == kClientView);
}

TEST_CASE("a newer proxy's fields and names are no obstacle, but a missing field is not taken for zero") {
  std::string newer = replaced(kClientAnswer, R"("pid":)", R"("quota":{"used":1},"pid":)");
  newer = replaced(newer, R"("READ":{)", R"("LOCK":{)");
  CHECK(holds(describe_activity({}, parsed(newer)), "\nLOCK "));

  for (const std::string& answer : {replaced(kClientAnswer, "dirty_bytes", "unsent_bytes"), std::string("[]"),
                                    replaced(kServerAnswer, R"("recalls":5)", R"("recalls":"5")"), std::string()})
    CHECK(parse_status(answer).error().code == EPROTO);
}

TEST_CASE("each metric has the value of its field") {
  const std::string metrics = metrics_of(parsed(kClientAnswer)) + metrics_of(parsed(kServerAnswer));
  for (const char* line :
       {R"(link_up{session="work"} 0)", R"(link_round_trip_seconds{session="work"} 0.001336231)",
        R"(link_bytes_total{session="work",direction="received"} 302841)",
        R"(cache_misses_total{session="work",kind="data"} 3)",
        R"(source_bytes_total{session="work",source="older_copies"} 105)", R"(peers_avoided{session="work"} 1)",
        R"(dirty_age_seconds{session="work"} 2.5)", R"(link_calls_total{session="work",procedure="READ"} 9)",
        R"(operation_duration_seconds_bucket{session="work",procedure="READ",le="0.01"} 3)",
        R"(origin_wait_seconds{session="work"} 1.5)", R"(in_grace{session="work"} 1)",
        R"(origin_call_errors_total{session="work",procedure="READ"} 1)"}) {
    CAPTURE(line);
    CHECK(holds(metrics, std::string("\ntailorfs_") + line + "\n"));
  }
}

}  // namespace
}  // namespace tailorfs::test
