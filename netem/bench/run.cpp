#include "netem/bench/run.h"

#include <algorithm>
#include <future>

#include "common/bytes.h"

namespace tailorfs::bench {
namespace {

uint64_t peak_memory_until(const std::vector<pid_t>& processes, const std::future<void>& finished) {
  uint64_t peak = 0;
  for (bool last = false; !last;) {
    last = finished.wait_for(20ms) == std::future_status::ready;
    for (const pid_t process : processes) peak = std::max(peak, lab::anonymous_memory(process));
  }
  return peak;
}

}  // namespace

Measurement measure(const Contender& contender, const std::string& workload, const std::function<void()>& work) {
  const auto calls = [&] { return contender.calls ? contender.calls() : lab::Calls(); };
  const auto traffic = [&] { return contender.wan != nullptr ? contender.wan->traffic() : netem::Relay::Traffic(); };
  const lab::Calls calls_before = calls();
  const auto before = traffic();
  std::promise<void> finished;
  auto peak = std::async(std::launch::async, peak_memory_until, contender.proxies, finished.get_future());

  const Duration time = lab::time_of(work);

  finished.set_value();
  const auto after = traffic();
  return {.contender = contender.name,
          .front = contender.front,
          .workload = workload,
          .seconds = std::chrono::duration<double>(time).count(),
          .calls = lab::calls_since(calls_before, calls()),
          .bytes_up = after.bytes_up - before.bytes_up,
          .bytes_down = after.bytes_down - before.bytes_down,
          .peak_memory = peak.get()};
}

Measurement median(std::vector<Measurement> rounds) {
  std::ranges::sort(rounds, {}, &Measurement::seconds);
  Measurement middle = rounds.at(rounds.size() / 2);
  middle.peak_memory = std::ranges::max(rounds, {}, &Measurement::peak_memory).peak_memory;
  return middle;
}

Measurement Run::add(Measurement measurement) { return measurements.emplace_back(std::move(measurement)); }

void Run::at_least(double limit, const std::string& what, double measured) {
  if (has_targets) targets.push_back({what, measured, Target::Bound::at_least, limit});
}

void Run::at_most(double limit, const std::string& what, double measured) {
  if (has_targets) targets.push_back({what, measured, Target::Bound::at_most, limit});
}

void Run::memory_at_most(double mebibytes) {
  const uint64_t peak = std::ranges::max(measurements, {}, &Measurement::peak_memory).peak_memory;
  at_most(mebibytes, "MiB of memory in the larger proxy", static_cast<double>(peak) / MiB);
}

}  // namespace tailorfs::bench
