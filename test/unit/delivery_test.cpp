// The stages of unsent work, alone.
#include "proxy-client/pending/schedule/delivery.h"

#include "test/support/catch.h"

namespace tailorfs {
namespace {

using Stage = Delivery::Stage;
using Event = Delivery::Event;

constexpr Instant kDeliveryStart = Instant() + 1h;

bool report(Delivery& work, Event event) {
  switch (event) {
    case Event::change: return work.change(kDeliveryStart);
    case Event::send: return work.send();
    case Event::advance: return work.advance();
    case Event::deliver: return work.deliver();
    case Event::put_off: return work.put_off(Status::no_space, kDeliveryStart + 1s);
    case Event::reject: return work.reject(Status::overtaken, "a reason");
    case Event::save: return work.save();
    case Event::saved: return work.saved();
    case Event::cannot_save: return work.cannot_save(Status::no_space, kDeliveryStart);
    case Event::discard: return work.discard();
  }
  return false;
}

struct StageRow {
  Stage stage;
  std::vector<Event> way;     // From a new Delivery.
  std::string_view outcomes;  // The first letters of the next stage, for each event. "--": it cannot happen.
};

constexpr size_t kEvents = static_cast<size_t>(Event::discard) + 1;
constexpr auto kStageNames = std::to_array<std::string_view>({"rt", "di", "se", "rf", "lo", "sa", "fe", "dr"});

std::vector<StageRow> stage_rows() {
  using enum Event;
  return {
      // change, send, advance, deliver, put_off, reject, save, saved, cannot_save, discard
      {Stage::retired, {}, "di -- -- -- -- -- -- -- -- dr"},
      {Stage::dirty, {change}, "di se -- -- rf lo -- -- -- dr"},
      {Stage::sending, {change, send}, "se -- di rt rf lo -- -- -- dr"},
      {Stage::refused, {change, send, put_off}, "rf se -- -- rf lo -- -- -- dr"},
      {Stage::lost, {change, send, reject}, "-- -- -- -- -- -- sa -- -- --"},
      {Stage::saving, {change, send, reject, save}, "-- -- -- -- -- -- -- fe lo --"},
      {Stage::fenced, {change, send, reject, save, saved}, "-- -- -- -- -- -- -- -- -- --"},
      {Stage::dropped, {change, discard}, "-- -- -- -- -- -- -- -- -- --"},
  };
}

Delivery delivery_after(const std::vector<Event>& events) {
  Delivery work;
  for (const Event event : events) REQUIRE(report(work, event));
  return work;
}

TEST_CASE("every event has a stated outcome in every stage of unsent work") {
  REQUIRE(stage_rows().size() == static_cast<size_t>(Stage::dropped) + 1);
  for (const auto& [stage, way, outcomes] : stage_rows()) {
    REQUIRE(outcomes.size() == 3 * kEvents - 1);
    for (size_t event = 0; event < kEvents; ++event) {
      CAPTURE(stage, event);
      Delivery work = delivery_after(way);
      REQUIRE(work.stage() == stage);
      const uint64_t failures = work.failures();
      const bool is_taken = report(work, static_cast<Event>(event));
      CHECK((is_taken ? kStageNames.at(static_cast<size_t>(work.stage())) : "--") == outcomes.substr(3 * event, 2));
      if (!is_taken) CHECK((work.stage() == stage && work.failures() == failures));
    }
  }
}

TEST_CASE("no sequence of events ends unsent work but a delivery, a saved conflict, or a discard before it has lost") {
  constexpr size_t kSequences = 100'000;  // All those of five events.
  size_t ends = 0;
  for (size_t number = 0; number < kSequences; ++number) {
    Delivery work = delivery_after({Event::change});
    for (size_t digits = number, step = 0; step < 5 && work.is_unsent(); ++step, digits /= kEvents) {
      const auto event = static_cast<Event>(digits % kEvents);
      const bool had_lost = work.has_lost();
      report(work, event);
      if (work.is_unsent()) continue;
      ++ends;
      if (had_lost ? event != Event::saved : event != Event::deliver && event != Event::discard) FAIL(number);
    }
  }
  CHECK(ends > kSequences / 4);
}

TEST_CASE("each refusal leads each kind of work to a stated stage") {
  struct Row {
    Status refusal;
    std::string_view retried;  // Of data, name, replacement and copy.
  };
  const Row row = GENERATE(Row{Status::jukebox, "dnr"}, Row{Status::io, "dr"}, Row{Status::server_fault, "dr"},
                           Row{Status::no_space, "d"}, Row{Status::quota, "d"}, Row{Status::read_only, "d"},
                           Row{Status::overtaken, "r"}, Row{Status::stale, "r"}, Row{Status::access, "r"},
                           Row{Status::exists, "r"}, Row{Status::file_too_big, "r"}, Row{Status::interrupted, "r"});
  for (const WorkKind kind : {WorkKind::data, WorkKind::name, WorkKind::replacement, WorkKind::copy}) {
    CAPTURE(row.refusal, kind);
    Delivery work = delivery_after({Event::change, Event::send});
    REQUIRE(work.refuse(kind, row.refusal, kDeliveryStart));
    if (row.retried.find("dnrc"[static_cast<size_t>(kind)]) != std::string_view::npos) {
      CHECK((work.stage() == Stage::refused && work.failure() == row.refusal && work.retry_at() > kDeliveryStart));
      continue;
    }
    CHECK((work.stage() == Stage::lost && work.cause() == row.refusal && !work.reason().empty()));

    // Only a copy whose refusal may pass goes to the origin again when its conflict finds no room.
    REQUIRE((work.save() && work.cannot_save(Status::no_space, kDeliveryStart)));
    CHECK(work.stage() == (kind == WorkKind::copy && row.retried.starts_with('d') ? Stage::refused : Stage::lost));
    CHECK((work.failure() == Status::no_space && work.retry_at() > kDeliveryStart));
  }
}

TEST_CASE("a failure stands until a try succeeds, and not merely until one is cancelled") {
  Delivery work = delivery_after({Event::change, Event::send, Event::put_off, Event::send});
  REQUIRE(work.give_up_try());
  CHECK((work.stage() == Stage::dirty && work.failure() == Status::no_space));
  REQUIRE((work.send() && work.advance()));
  CHECK(work.failure() == Status::ok);
}

}  // namespace
}  // namespace tailorfs
