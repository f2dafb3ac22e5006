#include "test/soak/footprint.h"

#include <fmt/format.h>
#include <fmt/ranges.h>

#include <algorithm>
#include <filesystem>

#include "common/base/bytes.h"
#include "test/lab/process.h"

namespace tailorfs::soak {
namespace {

constexpr size_t kParts = 5;
constexpr uint64_t kMemorySlack = 4 * KiB;  // In KiB, as the samples are.
constexpr uint64_t kDescriptorSlack = 8;
constexpr uint64_t kOpenBlockFiles = 128;

std::vector<uint64_t> medians_of(std::vector<uint64_t> samples) {
  std::vector<uint64_t> medians;
  const size_t size = samples.size() / kParts;
  for (size_t part = 0; part < kParts && size > 0; ++part) {
    const std::span<uint64_t> some = std::span(samples).subspan(part * size, size);
    std::ranges::sort(some);
    medians.push_back(some[size / 2]);
  }
  return medians;
}

// Without those that the block cache may keep open, which take a while to reach their limit.
uint64_t descriptors_of(pid_t process) {
  uint64_t all = 0;
  uint64_t of_blocks = 0;
  for (const auto& entry : std::filesystem::directory_iterator(fmt::format("/proc/{}/fd", process))) {
    std::error_code closed;
    ++all;
    if (std::filesystem::read_symlink(entry, closed).string().find("/blocks/") != std::string::npos) ++of_blocks;
  }
  return all - std::min(of_blocks, kOpenBlockFiles);
}

bool is_flat(const std::vector<uint64_t>& medians, uint64_t slack) {
  return !medians.empty() && medians.back() <= medians[kParts / 2] + slack;
}

}  // namespace

void Footprint::sample(pid_t process) {
  if (std::exchange(process_, process) != process) memory_ = descriptors_ = {};
  memory_.push_back(lab::anonymous_memory(process) / KiB);
  descriptors_.push_back(descriptors_of(process));
}

bool Footprint::report() const {
  const std::vector<uint64_t> memory = medians_of(memory_);
  const std::vector<uint64_t> descriptors = medians_of(descriptors_);
  const bool holds = is_flat(memory, kMemorySlack) && is_flat(descriptors, kDescriptorSlack);
  fmt::print("{:<29}KiB {:>6}   descriptors {:>3}   {}\n", name_, fmt::join(memory, " "), fmt::join(descriptors, " "),
             holds ? "flat" : "NOT FLAT");
  return holds;
}

}  // namespace tailorfs::soak
