#include "netem/bench/chart.h"

#include "netem/bench/report.h"

namespace tailorfs::bench {
namespace {

constexpr int kWidth = 760;
constexpr int kRow = 22;
constexpr int kMargin = 12;
constexpr int kBarsLeft = 280;
constexpr int kLongestBar = 400;

// The time of a full bar. Workloads share it, except one whose bars would all be stubs.
double full_scale(const Run& run, const std::string& workload) {
  constexpr double kStub = 0.1;
  double of_all = 0;
  double own = 0;
  for (const Measurement& measured : run.measurements) {
    of_all = std::max(of_all, measured.seconds);
    if (measured.workload == workload) own = std::max(own, measured.seconds);
  }
  return own < kStub * of_all ? own : of_all;
}

std::string label_of(const Measurement& measured) {
  return measured.front == "local" ? measured.contender : fmt::format("{} ({})", measured.contender, measured.front);
}

std::string with_unit(double seconds) { return seconds < 1 ? rounded(1e3 * seconds) + " ms" : rounded(seconds) + " s"; }

std::string text_at(int x, int y, std::string_view attributes, std::string_view text) {
  std::string escaped;
  for (const char letter : text) escaped += letter == '<' ? "&lt;" : letter == '&' ? "&amp;" : std::string(1, letter);
  return fmt::format("<text x='{}' y='{}'{}>{}</text>\n", x, y, attributes, escaped);
}

std::string bar_at(int y, const Measurement& measured, double longest) {
  const int length = std::max(1, static_cast<int>(kLongestBar * measured.seconds / longest));
  return text_at(kBarsLeft - 8, y, " text-anchor='end'", label_of(measured)) +
         fmt::format("<rect x='{}' y='{}' width='{}' height='16' fill='{}'/>\n", kBarsLeft, y - 13, length,
                     measured.contender.starts_with(kOurs) ? "#0969da" : "#9aa4af") +
         text_at(kBarsLeft + length + 6, y, "", with_unit(measured.seconds));
}

}  // namespace

std::string as_chart(const Run& run) {
  std::string body;
  int y = 0;
  for (std::string_view last; const Measurement& measured : run.measurements) {
    if (std::exchange(last, measured.workload) != measured.workload) {
      y += kRow + 6;
      body += text_at(kMargin, y, " font-weight='bold'", measured.workload);
    }
    y += kRow;
    body += bar_at(y, measured, full_scale(run, measured.workload));
  }
  return fmt::format(
      "<svg xmlns='http://www.w3.org/2000/svg' width='{0}' height='{1}' viewBox='0 0 {0} {1}' "
      "font-family='sans-serif' font-size='13' fill='#1f2328'>\n"
      "<rect width='{0}' height='{1}' fill='white'/>\n{2}</svg>\n",
      kWidth, y + kMargin, body);
}

}  // namespace tailorfs::bench
