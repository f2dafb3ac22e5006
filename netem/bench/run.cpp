#include "netem/bench/run.h"

#include <algorithm>
#include <ctime>
#include <future>
#include <thread>

#include "common/base/bytes.h"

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

double cpu_seconds_of(const std::vector<pid_t>& processes) {
  double seconds = 0;
  for (const pid_t process : processes) {
    clockid_t clock = 0;
    timespec used = {};
    if (clock_getcpuclockid(process, &clock) != 0 || clock_gettime(clock, &used) != 0) lab::fail("a server has ended");
    seconds += static_cast<double>(used.tv_sec) + static_cast<double>(used.tv_nsec) / 1e9;
  }
  return seconds;
}

}  // namespace

uint64_t Measurement::working_calls() const {
  lab::Calls working = calls;
  working.erase("GETINV");
  return lab::total(working);
}

Measurement measure(const Contender& contender, const std::string& workload, const std::function<void()>& work,
                    Duration afterwards) {
  const auto calls = [&] { return contender.calls ? contender.calls() : lab::Calls(); };
  const auto traffic = [&] { return contender.wan != nullptr ? contender.wan->traffic() : netem::Relay::Traffic(); };
  const lab::Calls calls_before = calls();
  const auto before = traffic();
  std::promise<void> finished;
  auto peak = std::async(std::launch::async, peak_memory_until, contender.servers, finished.get_future());

  const double cpu_before = cpu_seconds_of(contender.servers);
  const Duration time = lab::time_of(work);
  std::this_thread::sleep_for(afterwards);
  const double cpu_after = cpu_seconds_of(contender.servers);

  finished.set_value();
  const auto after = traffic();
  return {.contender = contender.name,
          .front = contender.front,
          .workload = workload,
          .seconds = std::chrono::duration<double>(time).count(),
          .calls = lab::calls_since(calls_before, calls()),
          .bytes_up = after.bytes_up - before.bytes_up,
          .bytes_down = after.bytes_down - before.bytes_down,
          .cpu_seconds = cpu_after - cpu_before,
          .peak_memory = peak.get()};
}

Measurement median(std::vector<Measurement> rounds) {
  std::ranges::sort(rounds, {}, &Measurement::seconds);
  Measurement middle = rounds.at(rounds.size() / 2);
  middle.peak_memory = std::ranges::max(rounds, {}, &Measurement::peak_memory).peak_memory;
  return middle;
}

Measurement Run::add(Measurement measurement) { return measurements.emplace_back(std::move(measurement)); }

std::vector<Measurement> Run::race(int rounds, const std::vector<std::function<Measurement()>>& entrants) {
  std::vector<std::vector<Measurement>> results(entrants.size());
  for (int round = 0; round < rounds; ++round) {
    for (size_t i = 0; i < entrants.size(); ++i) results[i].push_back(entrants[i]());
  }
  std::vector<Measurement> medians;
  for (const auto& result : results) medians.push_back(add(median(result)));
  return medians;
}

double Run::round_trips(double seconds) const {
  return seconds / std::chrono::duration<double>(link.shape.round_trip).count();
}

void Run::at_least(double limit, const std::string& what, double measured) {
  if (has_targets) targets.push_back({what, measured, Target::Bound::at_least, limit});
}

void Run::at_most(double limit, const std::string& what, double measured) {
  if (has_targets) targets.push_back({what, measured, Target::Bound::at_most, limit});
}

void Run::compare(const Comparison& comparison) {
  if (has_targets) comparisons.push_back(comparison);
  at_least(comparison.papers_gain, "times less than plain NFS: " + comparison.what, comparison.gain());
}

void Run::memory_at_most(double mebibytes) {
  uint64_t peak = 0;
  for (const Measurement& measured : measurements) {
    if (measured.contender.starts_with(kOurs)) peak = std::max(peak, measured.peak_memory);
  }
  at_most(mebibytes, "MiB of memory in the larger proxy", static_cast<double>(peak) / MiB);
}

}  // namespace tailorfs::bench
