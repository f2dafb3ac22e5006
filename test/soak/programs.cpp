#include "test/soak/programs.h"

#include <fmt/format.h>

#include "test/lab/process.h"

namespace tailorfs::soak {
namespace {

constexpr Duration kLongestProgram = 5min;

bool mentions(const lab::Outcome& outcome, std::string_view word) {
  return (outcome.output + outcome.errors).find(word) != std::string::npos;
}

std::string describe_failure(const std::string& program, const lab::Outcome& outcome) {
  return fmt::format("{} ended with status {}\n{}{}", program, outcome.status, outcome.output, outcome.errors);
}

std::string run_fio(const std::string& top, const FioFile& file, const lab::Command& options) {
  lab::Command command = {"fio", "--minimal", "--name=soak", "--thread", "--clocksource=clock_gettime"};
  command.insert(command.end(),
                 {"--filename=" + top + file.path, "--size=2m", "--fallocate=none", "--invalidate=0",
                  fmt::format("--bs={}k", 8 << file.seed % 5), fmt::format("--randseed={}", file.seed),
                  "--verify=pattern", fmt::format("--verify_pattern=0x{:08x}%o", file.seed), "--verify_state_save=0"});
  command.insert(command.end(), options.begin(), options.end());
  const lab::Outcome outcome = lab::run(command, kLongestProgram);
  if (mentions(outcome, "bad pattern")) lab::fail(describe_failure("fio on " + top + file.path, outcome));
  // It only prints the error of a close.
  return outcome.status == 0 && outcome.errors.empty() ? "" : describe_failure("fio", outcome);
}

}  // namespace

std::string FioFile::write(const std::string& top) const {
  return run_fio(top, *this, {"--rw=randwrite", "--fsync=32", "--end_fsync=1", "--rate=,2m"});
}

// Unless it is read-only, fio lays out anew a file that is too short.
std::string FioFile::verify(const std::string& top) const {
  return run_fio(top, *this, {"--readonly", seed % 2 == 0 ? "--rw=read" : "--rw=randread", "--allow_file_create=0"});
}

std::string run_postmark(const std::string& top, const std::string& folder, uint32_t seed) {
  const std::string script = fmt::format(
      "rm -rf {0} && mkdir {0} && printf '%s\\n' 'set location {0}' 'set seed {1}' 'set subdirectories 3' "
      "'set number 20' 'set transactions 40' 'set size 500 30000' run quit | postmark",
      top + folder, 1 + seed % INT32_MAX);
  const lab::Outcome outcome = lab::run({"sh", "-c", script}, kLongestProgram);
  const bool is_done = outcome.status == 0 && mentions(outcome, "Deleting files...Done") && !mentions(outcome, "Error");
  return is_done ? "" : describe_failure("postmark", outcome);
}

}  // namespace tailorfs::soak
