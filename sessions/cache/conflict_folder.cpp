#include "sessions/cache/conflict_folder.h"

#include <fcntl.h>
#include <fmt/format.h>

#include <algorithm>
#include <cerrno>
#include <filesystem>

#include "common/base/bytes.h"
#include "common/base/unique_fd.h"
#include "proxy-client/pending/cache_folder.h"
#include "sessions/os/paths.h"
#include "sessions/os/small_file.h"
#include "sessions/os/text.h"

namespace tailorfs {
namespace {

namespace fs = std::filesystem;

const std::string kNoteSuffix = ".note";
constexpr size_t kLargestNote = 64 * MiB;

// Takes "`label`VALUE\n" off the front of `text`. The last value may hold newlines.
std::string_view take_field(std::string_view& text, std::string_view label, bool is_last = false) {
  const size_t end = is_last ? text.rfind('\n') : text.find('\n');
  if (!text.starts_with(label) || end == std::string_view::npos) return "";
  const std::string_view value = text.substr(label.size(), end - label.size());
  text.remove_prefix(end + 1);
  return value;
}

// A note that cannot be read must not hide its copy.
Conflict read_conflict(const fs::path& copy) {
  Conflict conflict{.name = copy.filename(), .copy = copy};
  std::error_code failure;
  if (const uint64_t size = fs::file_size(copy, failure); !failure) conflict.size = size;

  const Result<std::string> note = read_file(conflict.copy + kNoteSuffix, kLargestNote);
  std::string_view text;
  if (note) text = *note;
  conflict.reason = take_field(text, "reason: ");
  for (const std::string_view range : split(take_field(text, "missing:"), ' ')) {
    if (range != "none") conflict.missing.emplace_back(range);
  }
  conflict.path = take_field(text, "path: ", /*is_last=*/true);
  if (conflict.reason.empty()) conflict.reason = note ? "its note is damaged" : note.error().message;
  return conflict;
}

Result<void> sync_path(const std::string& path) {
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file || fsync(file.get()) != 0) return system_error("cannot sync " + path);
  return {};
}

// std::filesystem::copy_file calls a full disk an I/O error.
Result<void> copy_content(const std::string& from, const std::string& to) {
  const UniqueFd source(open(from.c_str(), O_RDONLY | O_CLOEXEC));
  if (!source) return system_error("cannot read " + from);
  UniqueFd target(open(to.c_str(), O_WRONLY | O_CLOEXEC));
  if (!target) return system_error("cannot write " + to);
  std::string buffer(MiB, 0);
  // The copy of a huge file is mostly holes, which stay holes.
  for (off_t at = 0; (at = lseek(source.get(), at, SEEK_DATA)) >= 0 || errno != ENXIO;) {
    const ssize_t size = at < 0 ? -1 : read(source.get(), buffer.data(), buffer.size());
    if (size < 0) return system_error("cannot read " + from);
    if (size == 0) break;
    if (lseek(target.get(), at, SEEK_SET) < 0) return system_error("cannot write " + to);
    if (auto written = write_all(target.get(), std::string_view(buffer).substr(0, size)); !written)
      return system_error("cannot write " + to, written.error().code);
    at += size;
  }
  if (ftruncate(target.get(), lseek(source.get(), 0, SEEK_END)) != 0) return system_error("cannot write " + to);
  return close(target.release()) == 0 ? Result<void>() : system_error("cannot write " + to);
}

Result<void> duplicate(const std::string& from, const std::string& to) {
  if (::link(from.c_str(), to.c_str()) == 0) return {};
  // Making the file first settles that it is ours to fill, and to remove.
  if (auto made = create_file(to, "", 0600); !made) return made;
  const Result<void> copied = copy_content(from, to);
  if (!copied) unlink(to.c_str());
  return copied;
}

// None if the folder is absent.
Result<std::vector<std::string>> names_in_folder(const std::string& folder) {
  std::vector<std::string> names;
  std::error_code failure;
  for (fs::directory_iterator entry(folder, failure), end; !failure && entry != end; entry.increment(failure))
    names.push_back(entry->path().filename());
  if (failure && failure.value() != ENOENT) return system_error("cannot list " + folder, failure.value());
  return names;
}

}  // namespace

Result<std::vector<Conflict>> ConflictFolder::list() const {
  const Result<std::vector<std::string>> names = names_in_folder(path_);
  if (!names) return names.error();
  const Result<std::vector<std::string>> marks = names_in_folder(cache_dir_ + "/" + kFormatsFolder);
  const Result<void> known = marks ? check_cache_formats(cache_dir_ + "/", *marks) : marks.error();
  if (!known) return known.error();
  std::vector<Conflict> conflicts;
  for (const std::string& name : *names) {
    if (name.ends_with(kNoteSuffix))
      conflicts.push_back(read_conflict(path_ + "/" + name.substr(0, name.size() - kNoteSuffix.size())));
  }
  std::ranges::sort(conflicts, {}, &Conflict::name);
  return conflicts;
}

Result<Conflict> ConflictFolder::find(const std::string& name) const {
  const Result<std::vector<Conflict>> conflicts = list();
  if (!conflicts) return conflicts.error();
  for (const Conflict& conflict : *conflicts) {
    if (conflict.name == name || one_line(conflict.name) == name || conflict.copy == name) return conflict;
  }
  return Error{ENOENT,
               fmt::format("there is no conflict named '{}' in {}; leave out the options to list them", name, path_)};
}

std::string way_to_conflicts(const std::string& cache_dir, const std::string& arguments) {
  return fmt::format("`tailorfs conflicts {}` lists what is kept in {}/conflicts", arguments, cache_dir);
}

Result<void> check_no_conflicts(const std::string& cache_dir, const std::string& arguments) {
  const Result<std::vector<Conflict>> lost = ConflictFolder(cache_dir).list();
  if (!lost) return lost.error();
  if (lost->empty()) return {};
  return Error{ESTALE, fmt::format("changes to {} did not reach the origin; {}", counted(lost->size(), "file"),
                                   way_to_conflicts(cache_dir, arguments))};
}

// The note goes last, so that no copy is ever left unlisted.
Result<void> drop_conflict(const Conflict& conflict) {
  for (const std::string& path : {conflict.copy, conflict.copy + kNoteSuffix}) {
    if (unlink(path.c_str()) != 0 && errno != ENOENT) return system_error("cannot remove " + path);
  }
  return {};
}

Result<void> move_conflict(const Conflict& conflict, const std::string& destination) {
  if (!conflict.size) return Error{ENOENT, fmt::format("{} is gone already; --drop removes its note", conflict.copy)};
  Result<void> moved = duplicate(conflict.copy, destination);
  if (!moved && moved.error().code == EEXIST)
    return Error{EEXIST, fmt::format("{} exists already; choose another name, or remove it first", destination)};
  if (moved) moved = sync_path(destination);
  if (moved) moved = sync_path(parent_folder(absolute_path(destination)));
  if (!moved) return Error{moved.error().code, moved.error().message + "; the conflict is kept"};
  return drop_conflict(conflict);
}

}  // namespace tailorfs
