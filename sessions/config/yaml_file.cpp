#include "sessions/config/yaml_file.h"

#include <fmt/format.h>
#include <yaml-cpp/eventhandler.h>

#include <algorithm>
#include <array>
#include <optional>
#include <ranges>
#include <sstream>

#include "sessions/config/settings.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

constexpr int kDeepestNesting = 16;
constexpr int kMostNodes = 16384;
constexpr int kMostDocuments = 16;  // yaml-cpp finds endless empty ones after a stray comma.
constexpr std::string_view kByteOrderMark = "\ufeff";
constexpr auto kOddSpaces = std::to_array<std::string_view>({"\u00a0", "\u202f", "\u200b", kByteOrderMark});
constexpr std::string_view kOddSpaceCause = "this line holds a no-break or zero-width space; type it again";

// Only an exception can stop yaml-cpp.
struct PastLimit {
  YAML::Mark mark;
  std::string why;
};

// What yaml-cpp meets in the first `documents` documents of some bytes, up to the first failure. It builds no nodes.
struct Survey final : YAML::EventHandler {
  using Style = YAML::EmitterStyle::value;
  struct Scalar {
    YAML::Mark mark;
    std::string text;
    int document = 0;
  };

  explicit Survey(std::string_view bytes, int documents = 1) {
    std::istringstream input{std::string(bytes)};
    try {
      for (YAML::Parser parser(input); document < documents && parser.HandleNextDocument(*this);) ++document;
    } catch (const PastLimit& limit) {
      past_limit = limit;
    } catch (const YAML::Exception& exception) {
      failure.emplace(exception);
    }
  }

  void OnScalar(const YAML::Mark& at, const std::string&, YAML::anchor_t, const std::string& text) override {
    count(at);
    scalars.push_back({at, text, document});
  }
  void OnDocumentStart(const YAML::Mark&) override { nodes = 0; }
  void OnDocumentEnd() override {}
  void OnNull(const YAML::Mark& at, YAML::anchor_t) override { count(at); }
  void OnAlias(const YAML::Mark&, YAML::anchor_t) override {}
  void OnSequenceStart(const YAML::Mark& at, const std::string&, YAML::anchor_t, Style) override { descend(at); }
  void OnSequenceEnd() override { --depth; }
  void OnMapStart(const YAML::Mark& at, const std::string&, YAML::anchor_t, Style) override { descend(at); }
  void OnMapEnd() override { --depth; }

  void descend(const YAML::Mark& at) {
    count(at);
    if (++depth > kDeepestNesting)
      throw PastLimit{at, fmt::format("this is nested more than {} levels deep; settings need 3", kDeepestNesting)};
  }
  void count(const YAML::Mark& at) {
    if (++nodes > kMostNodes)
      throw PastLimit{at, fmt::format("the file has more than {} names and values", kMostNodes)};
  }

  std::vector<Scalar> scalars;
  std::optional<PastLimit> past_limit;
  std::optional<YAML::Exception> failure;
  int document = 0;
  int depth = 0;
  int nodes = 0;
};

// To YAML an odd space is a letter. Beside a name it spoils the structure, and the message would blame other things.
// A name is the first scalar of its line, or has been run together with its value.
std::optional<YAML::Mark> find_odd_space_at_name(const Survey& survey) {
  int last_line = -1;
  for (const auto& [mark, text, document] : survey.scalars) {
    const bool starts_line = std::exchange(last_line, mark.line) != mark.line;
    if (holds_odd_space(text) && (starts_line || text.find(':') != std::string::npos)) return mark;
  }
  return std::nullopt;
}

// The likely cause of a syntax error, from the bytes of its line. Without their zeros, the characters that matter here
// are the same in each encoding, except that a wide no-break space leaves the single byte A0.
std::string_view syntax_advice(std::string line) {
  std::erase(line, '\0');
  if (line.starts_with(kByteOrderMark)) line.erase(0, kByteOrderMark.size());
  if (holds_odd_space(line) || one_line(line).find("\\xa0") != std::string::npos)
    return "replace this line's no-break spaces with plain ones";
  if (line.find_first_not_of(' ') < line.find_first_not_of(" \t")) return "indent with spaces, not tabs";
  if (line.find("```") != std::string::npos) return "remove the lines of backticks";
  if (line.find("]:") < line.find_first_of("'\"")) return "put an IPv6 address in quotes, as in \"[::1]:7049\"";
  return "check the indentation, colons, quotes and brackets here and on the line above";
}

// In UTF-16 and UTF-32, the first character of a YAML file has a zero byte.
bool has_wide_characters(std::string_view bytes) { return bytes.substr(0, 4).find('\0') != std::string_view::npos; }

// Gives the offset at which each line ends. YAML also ends a line at a CR with no LF after it, which yaml-cpp 0.7 does
// not know: a comment would hide the settings below it. So such a CR becomes an LF, which is all that we change.
std::vector<size_t> end_lines(std::string& bytes) {
  const bool is_wide = has_wide_characters(bytes);
  std::vector<size_t> ends;
  for (size_t at = 0; at < bytes.size(); ++at) {
    if (bytes[at] != '\r' && bytes[at] != '\n') continue;
    if (is_wide && bytes[at ^ 1] != 0) continue;  // It is one half of another character.
    const size_t next = std::min(bytes.find_first_not_of('\0', at + 1), bytes.size());
    if (bytes[at] == '\r' && bytes[next] == '\n') continue;
    bytes[at] = '\n';
    ends.push_back(next);
  }
  return ends;
}

}  // namespace

YamlFile::YamlFile(std::string bytes, std::string path)
    : bytes_(std::move(bytes)), path_(std::move(path)), line_ends_(end_lines(bytes_)) {}

Result<YAML::Node> YamlFile::load() const {
  if (has_wide_characters(bytes_) && bytes_.size() % 2 != 0)
    return refuse(YAML::Mark(), "the file ends in the middle of a character; save the file as UTF-8");
  const Survey survey(bytes_);
  if (const auto mark = find_odd_space_at_name(survey)) return refuse(*mark, kOddSpaceCause);
  if (survey.past_limit) return refuse(survey.past_limit->mark, survey.past_limit->why);
  if (survey.failure) return explain(*survey.failure);
  return YAML::Load(bytes_);
}

Result<void> YamlFile::check_end() const {
  constexpr std::string_view kCause =
      "text follows the first YAML document; remove it or the '---', or mend the indentation";
  const Survey survey(bytes_, kMostDocuments);
  const auto further = std::ranges::find_if(survey.scalars, [](const auto& scalar) { return scalar.document > 0; });
  if (further != survey.scalars.end())
    return refuse(further->mark, holds_odd_space(further->text) ? kOddSpaceCause : kCause);
  if (survey.past_limit) return refuse(survey.past_limit->mark, kCause);
  if (survey.failure) return explain(*survey.failure);
  if (survey.document == kMostDocuments) return refuse(YAML::Mark(), kCause);
  return {};
}

// yaml-cpp marks only where a scalar starts. So it reads the file again, as far as the first line that gives any of
// the scalar. That must be all of it.
bool YamlFile::spans_lines(const YAML::Node& scalar) const {
  const std::string_view whole = trim(scalar.Scalar());
  if (whole.find('\n') != std::string_view::npos) return true;
  if (whole.find(' ') == std::string_view::npos) return false;

  const auto part_within = [&](size_t lines) -> std::string {
    const Survey survey(first_lines(lines));
    for (const auto& [mark, text, document] : survey.scalars) {
      if (mark.pos == scalar.Mark().pos) return std::string(trim(text));
    }
    const bool is_quote_open = survey.failure && survey.failure->msg == YAML::ErrorMsg::EOF_IN_SCALAR;
    return is_quote_open ? "\"" : "";
  };
  const size_t above = std::min<size_t>(scalar.Mark().line, line_ends_.size());
  const auto counts = std::views::iota(above + 1, line_ends_.size() + 1);
  const auto first = std::ranges::partition_point(counts, [&](size_t lines) { return part_within(lines).empty(); });
  return first != counts.end() && part_within(*first) != whole;
}

std::string YamlFile::place_of(const YAML::Mark& mark) const {
  return fmt::format("{}:{}", path_, std::max(mark.line, 0) + 1);
}

Error YamlFile::refuse(const YAML::Mark& mark, std::string_view why) const {
  return {kWrongCall, fmt::format("{}: {}", place_of(mark), why)};
}

Error YamlFile::explain(const YAML::Exception& failure) const {
  const size_t line = std::max(failure.mark.line, 0);
  const std::string_view above = first_lines(line);
  // After an odd space, yaml-cpp fails only on a later line.
  for (const Survey survey(above); const auto& [mark, text, document] : survey.scalars) {
    if (holds_odd_space(text)) return refuse(mark, kOddSpaceCause);
  }
  const std::string_view advice = syntax_advice(std::string(first_lines(line + 1).substr(above.size())));
  return refuse(failure.mark, fmt::format("this is not YAML ({}); {}", failure.msg, advice));
}

std::string_view YamlFile::first_lines(size_t count) const {
  if (count > line_ends_.size()) return bytes_;
  return std::string_view(bytes_).substr(0, count == 0 ? 0 : line_ends_[count - 1]);
}

bool holds_odd_space(std::string_view text) {
  return std::ranges::any_of(kOddSpaces,
                             [text](std::string_view space) { return text.find(space) != std::string_view::npos; });
}

}  // namespace tailorfs
