#include "sessions/os/units.h"

#include <fmt/format.h>

#include <algorithm>
#include <array>
#include <cerrno>
#include <cmath>

#include "common/base/bytes.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

struct Unit {
  std::string_view symbol;
  double factor;
  std::string_view spellings;  // In lower case, between spaces.
};

constexpr std::array kSizeUnits{
    Unit{"B", 1, "b byte bytes"},
    Unit{"KiB", KiB, "k kb ki kib kilobyte kilobytes"},
    Unit{"MiB", MiB, "m mb mi mib megabyte megabytes"},
    Unit{"GiB", GiB, "g gb gi gib gigabyte gigabytes"},
    Unit{"TiB", 1024.0 * GiB, "t tb ti tib terabyte terabytes"},
};

constexpr std::array kTimeUnits{
    Unit{"ms", 1e6, "ms msec msecs millisecond milliseconds"},
    Unit{"s", 1e9, "s sec secs second seconds"},
    Unit{"min", 60e9, "m min mins minute minutes"},
    Unit{"h", 3600e9, "h hr hrs hour hours"},
    Unit{"d", 86400e9, "d day days"},
};

// Leaves room to add such amounts in 63 bits.
constexpr double kLargest = 1e18;
constexpr std::string_view kDigits = "0123456789.";

// The sum of a run of numbers, each with its unit.
std::optional<double> parse_amount(std::string_view text, std::span<const Unit> units) {
  const std::string lower = lower_case(text);
  std::optional<double> total;
  for (std::string_view rest = trim(lower); !rest.empty();) {
    const size_t unit_start = std::min(rest.find_first_not_of(kDigits), rest.size());
    const size_t unit_end = std::min(rest.find_first_of(kDigits, unit_start), rest.size());
    const std::string_view spelling = trim(rest.substr(unit_start, unit_end - unit_start));
    const auto unit = std::ranges::find_if(
        units, [spelling](const Unit& each) { return std::ranges::count(split(each.spellings, ' '), spelling) > 0; });
    double number = 0;
    const std::string_view digits = rest.substr(0, unit_start);
    const auto [end, failure] = std::from_chars(digits.data(), digits.data() + digits.size(), number);
    if (unit == units.end() || failure != std::errc() || end != digits.data() + digits.size()) return std::nullopt;
    total = total.value_or(0) + number * unit->factor;
    rest.remove_prefix(unit_end);
  }
  return total;
}

std::string format_amount(double amount, std::span<const Unit> units) {
  while (units.size() > 1 && amount < units.back().factor) units = units.first(units.size() - 1);
  const double number = amount / units.back().factor;
  const double steps = number < 1 ? 100 : 10;
  return fmt::format("{:g} {}", std::round(number * steps) / steps, units.back().symbol);
}

Error too_large(std::string_view text) { return {ERANGE, fmt::format("'{}' is too large", text)}; }

}  // namespace

Result<uint64_t> parse_size(std::string_view text) {
  const bool bare = parse_number<uint64_t>(text).has_value();
  const auto bytes = parse_amount(fmt::format("{}{}", text, bare ? "b" : ""), kSizeUnits);
  if (!bytes) return Error{EINVAL, fmt::format("'{}' is no size; write one like 512MiB, 1.5GiB or 2TiB", text)};
  if (*bytes > kLargest) return too_large(text);
  return static_cast<uint64_t>(std::llround(*bytes));
}

Result<Duration> parse_duration(std::string_view text) {
  if (parse_number<uint64_t>(text)) return Error{EINVAL, fmt::format("'{0}' has no unit; did you mean '{0}s'?", text)};
  const auto nanoseconds = parse_amount(text, kTimeUnits);
  if (!nanoseconds)
    return Error{EINVAL, fmt::format("'{}' is no duration; write one like 500ms, 30s, 1.5m or 2h", text)};
  if (*nanoseconds > kLargest) return too_large(text);
  return Duration(std::llround(*nanoseconds));
}

std::string format_size(uint64_t bytes) { return format_amount(static_cast<double>(bytes), kSizeUnits); }

std::string format_duration(Duration duration) {
  return format_amount(static_cast<double>(duration.count()), kTimeUnits);
}

}  // namespace tailorfs
