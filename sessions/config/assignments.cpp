#include "sessions/config/assignments.h"

#include <fmt/format.h>
#include <iconv.h>
#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/yaml.h>

#include <algorithm>
#include <array>
#include <cctype>
#include <optional>
#include <sstream>

#include "sessions/os/paths.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

// An alias repeats a value at no cost, so the file's size bounds neither of the first two.
constexpr size_t kLongestValue = 4096;
constexpr size_t kMostItems = 4096;
constexpr int kDeepestNesting = 16;
constexpr int kMostNodes = 16384;

Error refuse(std::string_view place, std::string_view why) { return {kWrongCall, fmt::format("{}: {}", place, why)}; }

Result<void> add_value(Assignment& assignment, std::string_view text, const std::string& folder) {
  const std::string_view name = assignment.setting->name;
  if (text.size() > kLongestValue)
    return refuse(assignment.place, fmt::format("{}: a value may have at most {} bytes", name, kLongestValue));
  if (assignment.values.size() == kMostItems)
    return refuse(assignment.place, fmt::format("{}: a list may have at most {} items", name, kMostItems));
  if (trim(text).empty())
    return refuse(assignment.place, fmt::format("{} has no value; give one or leave it out", name));
  if (std::ranges::any_of(trim(text), [](unsigned char letter) { return std::iscntrl(letter) != 0; })) {
    return refuse(assignment.place, fmt::format("{}: '{}' holds a control character", name, one_line(text)));
  }
  assignment.values.push_back({std::string(trim(text)), folder});
  return {};
}

constexpr auto kOddSpaces = std::to_array<std::string_view>({"\u00a0", "\u202f", "\u200b", "\ufeff"});

// What an editor, a web page or a habit of the shell has left in a value. As a path it would silently name another
// folder.
std::optional<std::string_view> find_slip(std::string_view value) {
  const auto holds = [value](std::string_view part) { return value.find(part) != std::string_view::npos; };
  if (one_line(value) != value) return "is not printable UTF-8; save the file as UTF-8";
  if (std::ranges::any_of(kOddSpaces, holds)) return "holds a no-break or zero-width space; type the value again";
  if (value.starts_with("\u201c") || value.starts_with("\u2018")) return "has curly quotes; use straight ones";
  if (value.starts_with('$') || holds("${")) return "holds a variable, which a file does not expand; use ~/ or --set";
  return std::nullopt;
}

struct PastLimit {
  YAML::Mark mark;
  std::string why;
};

// Walks one document without building it. Only an exception can stop yaml-cpp.
struct Survey final : YAML::EventHandler {
  using Style = YAML::EmitterStyle::value;

  void OnScalar(const YAML::Mark& at, const std::string&, YAML::anchor_t, const std::string&) override {
    count(at);
    if (!first_scalar) first_scalar = at;
  }
  void OnDocumentStart(const YAML::Mark&) override {}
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

  std::optional<YAML::Mark> first_scalar;
  int depth = 0;
  int nodes = 0;
};

void check_limits(const std::string& text) {
  std::istringstream input(text);
  Survey survey;
  YAML::Parser(input).HandleNextDocument(survey);
}

// Where text follows the first document. YAML::Load ignores that, and YAML::LoadAll never returns from a stray comma.
std::optional<YAML::Mark> find_further_text(const std::string& text) {
  constexpr int kMostDocuments = 16;
  std::istringstream input(text);
  YAML::Parser parser(input);
  for (int document = 0; document < kMostDocuments; ++document) {
    Survey survey;
    if (!parser.HandleNextDocument(survey)) return std::nullopt;
    if (document > 0 && survey.first_scalar) return survey.first_scalar;
  }
  return YAML::Mark();
}

// As YAML tells them apart: by a byte-order mark, or else by the zeros of a first character that is ASCII.
const char* wide_encoding_of(std::string_view text) {
  if (text.size() < 4) return nullptr;
  if (text[0] == 0 && text[1] == 0) return "UTF-32BE";
  if (text[2] == 0 && text[3] == 0) return "UTF-32LE";
  if (text[0] == 0 || text.starts_with("\xfe\xff")) return "UTF-16BE";
  return text[1] == 0 || text.starts_with("\xff\xfe") ? "UTF-16LE" : nullptr;
}

// yaml-cpp reads the wide encodings too, but the checks here look at the text before it does.
std::optional<std::string> as_utf8(std::string text) {
  const char* encoding = wide_encoding_of(text);
  if (encoding == nullptr) return text;
  iconv_t converter = iconv_open("UTF-8", encoding);
  if (reinterpret_cast<intptr_t>(converter) == -1) return std::nullopt;
  std::string utf8(2 * text.size(), 0);
  char* from = text.data();
  char* to = utf8.data();
  size_t left = text.size();
  size_t room = utf8.size();
  iconv(converter, &from, &left, &to, &room);
  iconv_close(converter);
  utf8.resize(utf8.size() - room);
  return left == 0 ? std::optional(utf8) : std::nullopt;
}

// YAML joins the lines of a value with a space, so an open quote or a stray indent would swallow the settings that
// follow. Across an empty line it keeps the break, which then gives such a value away.
std::string double_spaced(std::string_view text) {
  std::string spaced;
  for (const char letter : text) spaced.append(letter == '\n' ? 2 : 1, letter);
  return spaced;
}
int line_before_spacing(const YAML::Mark& mark) { return (std::max(mark.line, 0) + 1) / 2; }

// YAML also ends a line at a lone CR, which yaml-cpp does not know.
std::string without_lone_returns(std::string text) {
  for (size_t i = 0; i < text.size(); ++i) {
    if (text[i] == '\r' && text[i + 1] != '\n') text[i] = '\n';
  }
  return text;
}

// The number of the first line with such a space before or in a name, or right after it. YAML would blame other things.
std::optional<int> find_odd_space_at_name(std::string_view text) {
  if (text.starts_with(kOddSpaces.back())) text.remove_prefix(kOddSpaces.back().size());
  for (int number = 1; !text.empty(); ++number) {
    const std::string_view line = text.substr(0, text.find_first_of("#\n"));
    for (const std::string_view space : kOddSpaces) {
      const size_t at = line.find(space);
      if (at != std::string_view::npos && (at < line.find(':') || line[at - 1] == ':')) return number;
    }
    text.remove_prefix(std::min(text.find('\n'), text.size() - 1) + 1);
  }
  return std::nullopt;
}

// The likely cause of a syntax error on the line with index `line`.
std::string_view syntax_advice(std::string_view text, int line) {
  if (text.find("\u00a0") != std::string_view::npos) return "replace the file's no-break spaces with plain ones";
  for (; line > 0; --line) text.remove_prefix(text.find('\n') + 1);
  text = text.substr(0, text.find('\n'));
  if (text.find_first_not_of(' ') < text.find_first_not_of(" \t")) return "indent with spaces, not tabs";
  if (text.starts_with("```")) return "remove the lines of backticks";
  if (text.find("]:") != std::string_view::npos) return "put an IPv6 address in quotes, as in \"[::1]:7049\"";
  return "check the indentation, colons, quotes and brackets here and on the line above";
}

class Reader {
 public:
  explicit Reader(const std::string& path) : path_(path), folder_(parent_folder(absolute_path(path))) {}

  Result<Assignments> read(const std::string& text) {
    if (const std::optional<int> line = find_odd_space_at_name(text))
      return refuse(fmt::format("{}:{}", path_, *line),
                    "this line holds a no-break or zero-width space; type it again");
    const std::string spaced = double_spaced(text);
    try {
      check_limits(spaced);
      if (auto done = read_map(YAML::Load(spaced), ""); !done) return done.error();
      if (const auto mark = find_further_text(spaced)) {
        return refuse(place_of(*mark), "text follows the first YAML document; remove it, or the '---'");
      }
      return assignments_;
    } catch (const PastLimit& failure) {
      return refuse(place_of(failure.mark), failure.why);
    } catch (const YAML::Exception& failure) {
      return refuse(place_of(failure.mark), fmt::format("this is not YAML ({}); {}", failure.msg,
                                                        syntax_advice(text, line_before_spacing(failure.mark))));
    }
  }

 private:
  std::string place_of(const YAML::Mark& mark) const {
    return fmt::format("{}:{}", path_, line_before_spacing(mark) + 1);
  }

  Result<void> read_map(const YAML::Node& map, const std::string& prefix) {
    if (map.IsNull()) return {};
    if (!map.IsMap())
      return refuse(place_of(map.Mark()), "expected lines like 'name: value', with a space after the colon");
    for (const auto& entry : map) {
      const std::string name = prefix + entry.first.Scalar();
      const std::string place = place_of(entry.first.Mark());
      if (const auto [first, fresh] = seen_.emplace(name, place); !fresh) {
        return refuse(place, fmt::format("'{}' is given twice, first at {}; keep one", name, first->second));
      }
      const bool opens_section = is_section(name) && !entry.second.IsScalar();
      // A section that is a setting too is turned on by being there.
      if (const auto setting = find_setting(name); opens_section && setting)
        assignments_[(*setting)->name] = {.setting = *setting, .values = {{"on", folder_}}, .place = place};
      if (auto done = opens_section ? read_map(entry.second, name + ".") : read_setting(name, entry.second, place);
          !done)
        return done;
    }
    return {};
  }

  Result<void> read_setting(const std::string& name, const YAML::Node& value, const std::string& place) {
    const Result<const Setting*> found = find_setting(name);
    if (!found) return refuse(place, found.error().message);
    const Setting* setting = *found;
    Assignment& assignment = assignments_[setting->name] = {.setting = setting, .place = place};
    if (setting->is_list && value.IsNull()) return {};

    std::vector<YAML::Node> items;
    if (setting->is_list && value.IsSequence()) {
      for (const YAML::Node& item : value) items.push_back(item);
    } else {
      items.push_back(value);
    }
    for (const YAML::Node& item : items) {
      if (item.IsMap() || item.IsSequence())
        return refuse(place, name + " takes a plain value, not a list or a section");
      if (trim(item.Scalar()).find('\n') != std::string_view::npos) {
        return refuse(place, name +
                                 ": the value runs on into the next line; close its quote, or give that line its "
                                 "colon and indentation");
      }
      if (auto added = add_value(assignment, item.Scalar(), folder_); !added) return added;
      const std::string& text = assignment.values.back().text;
      if (const auto slip = find_slip(text)) return refuse(place, fmt::format("{}: '{}' {}", name, text, *slip));
    }
    return {};
  }

  std::string path_;
  std::string folder_;
  std::map<std::string, std::string> seen_;  // The place of each setting and section.
  Assignments assignments_;
};

}  // namespace

Result<Assignments> parse_session_text(const std::string& text, const std::string& path) {
  const std::optional<std::string> utf8 = as_utf8(text);
  if (!utf8) return refuse(path + ":1", "this is not text in a known encoding; save the file as UTF-8");
  return Reader(path).read(without_lone_returns(*utf8));
}

Result<Assignment> parse_override(std::string_view argument) {
  const std::string place(kOverridePlace);
  const size_t equals = argument.find('=');
  if (equals == std::string_view::npos) {
    return refuse(place, fmt::format("'{}' is not NAME=VALUE, as in client.cache_size=2GiB", argument));
  }
  const Result<const Setting*> setting = find_setting(trim(argument.substr(0, equals)));
  if (!setting) return refuse(place, setting.error().message);

  Assignment assignment{.setting = *setting, .place = place};
  std::string_view text = trim(argument.substr(equals + 1));
  const bool is_list = assignment.setting->is_list;
  if (is_list && text.starts_with('[') && text.ends_with(']')) text = trim(text.substr(1, text.size() - 2));
  for (const std::string_view item : is_list ? split(text, ',') : std::vector{text}) {
    if (auto added = add_value(assignment, item, absolute_path(".")); !added) return added.error();
  }
  return assignment;
}

}  // namespace tailorfs
