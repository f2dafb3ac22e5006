#include "netem/bench/team.h"

#include "netem/bench/contenders.h"
#include "netem/bench/steps.h"

namespace tailorfs::bench {

Team::Member::Member(lab::Session& session, netem::LinkShape shape)
    : wan_(session.server().port(), shape),
      mount_(session.add_mount({{"client.server", Address{lab::kLoopback, wan_.port()}.to_string()}})) {}

std::string Team::Member::shell(const std::string& script) const { return long_shell(mount_.path(), script); }

Team::Team(const Run& run, const std::string& origin)
    : session_(session_of(run, {.profile = "team"}, origin)),
      first_(session_, run.link.shape),
      second_(session_, run.link.shape) {}

Contender Team::contender(Member& member) {
  return {.name = fmt::format("{}, team", kOurs),
          .front = "FUSE",
          .calls = [&member] { return member.mount().calls(); },
          .wan = &member.wan(),
          .servers = {server(), member.mount().pid()}};
}

Measurement Team::measure(Member& member, const std::string& workload, const std::string& script) {
  return bench::measure(contender(member), workload, [&] { member.shell(script); });
}

void Team::require_everywhere(const std::string& script, const std::string& expected) {
  first_.shell("tailorfs flush .");
  require_right(long_shell(session_.at_origin(), script) == expected, "what the origin has");
  require_right(second_.shell(script) == expected, "what the second client sees");
}

double link_seconds(const Run& run, uint64_t bytes) {
  const uint64_t rate = run.link.shape.bits_per_second;
  return rate == 0 ? 0 : 8 * static_cast<double>(bytes) / static_cast<double>(rate);
}

}  // namespace tailorfs::bench
