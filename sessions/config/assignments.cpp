#include "sessions/config/assignments.h"

#include <fmt/format.h>

#include <algorithm>
#include <cctype>
#include <optional>

#include "sessions/config/yaml_file.h"
#include "sessions/os/paths.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

// An alias repeats a value at no cost, so the file's size bounds neither of these.
constexpr size_t kLongestValue = 4096;
constexpr size_t kMostItems = 4096;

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

// What an editor, a web page or a habit of the shell has left in a value. As a path it would silently name another
// folder.
std::optional<std::string_view> find_slip(std::string_view value) {
  if (one_line(value) != value) return "is not printable UTF-8; save the file as UTF-8";
  if (holds_odd_space(value)) return "holds a no-break or zero-width space; type the value again";
  if (value.starts_with("\u201c") || value.starts_with("\u2018")) return "has curly quotes; use straight ones";
  if (value.starts_with('$') || value.find("${") != std::string_view::npos)
    return "holds a variable, which a file does not expand; use ~/ or --set";
  return std::nullopt;
}

class Reader {
 public:
  Reader(const std::string& bytes, const std::string& path, Role role)
      : file_(bytes, path), folder_(parent_folder(absolute_path(path))), role_(role) {}

  Result<Assignments> read() {
    const Result<YAML::Node> top = file_.load();
    if (!top) return top.error();
    if (auto done = read_map(*top, ""); !done) return done.error();
    if (auto ended = file_.check_end(); !ended) return ended.error();
    return assignments_;
  }

 private:
  Result<void> read_map(const YAML::Node& map, const std::string& prefix) {
    if (map.IsNull()) return {};
    if (!map.IsMap())
      return refuse(file_.place_of(map.Mark()), "expected lines like 'name: value', with a space after the colon");
    for (const auto& entry : map) {
      const std::string name = prefix + entry.first.Scalar();
      const std::string place = file_.place_of(entry.first.Mark());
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

  // A file may serve both ends, so a slip in it is the reader's only if it stands, or belongs, in the reader's section.
  bool is_meant_for_reader(const std::string& name) const {
    const std::string section = role_ == Role::server ? "server." : "client.";
    return name.starts_with(section) || find_setting(section + name);
  }

  Result<void> read_setting(const std::string& name, const YAML::Node& value, const std::string& place) {
    const Result<const Setting*> found = find_setting(name, is_meant_for_reader(name) ? role_ : Role::either);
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
      // A list holds addresses, and one that has swallowed a line is refused as no address.
      if (!setting->is_list && file_.spans_lines(item)) {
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

  YamlFile file_;
  std::string folder_;
  Role role_;
  std::map<std::string, std::string> seen_;  // The place of each setting and section.
  Assignments assignments_;
};

}  // namespace

Result<Assignments> parse_session_text(const std::string& bytes, const std::string& path, Role reader) {
  return Reader(bytes, path, reader).read();
}

Result<Assignment> parse_override(std::string_view argument, Role reader) {
  const std::string place(kOverridePlace);
  const size_t equals = argument.find('=');
  if (equals == std::string_view::npos) {
    return refuse(place, fmt::format("'{}' is not NAME=VALUE, as in client.cache_size=2GiB", argument));
  }
  const Result<const Setting*> setting = find_setting(trim(argument.substr(0, equals)), reader);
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
