// Text from people, and from the kernel.
#include "sessions/config/session_file.h"
#include "sessions/os/mount_table.h"
#include "sessions/os/text.h"
#include "test/fuzz/input_file.h"
#include "test/fuzz/targets.h"

namespace tailorfs::fuzz {

// The file, and perhaps an override after it. As an observer it opens nothing that the file names.
void session_file(std::string_view bytes) {
  constexpr std::string_view kOverride = "\n--set ";
  const size_t end = bytes.find(kOverride);
  const InputFile file(bytes.substr(0, end));
  SessionSource source{file.path()};
  if (end != std::string_view::npos) source.overrides.emplace_back(bytes.substr(end + kOverride.size()));

  const Result<Settings> settings = load_session(source, Role::observer);
  if (!settings) {
    const auto& [code, message] = settings.error();
    return check(code == kWrongCall && (message.starts_with(source.path) || message.starts_with("--set")),
                 "a refusal says where the mistake is");
  }
  check(!settings->session.empty() && settings->session.find('/') == std::string::npos, "the name can be a folder's");
  check(settings->key_file.starts_with('/') && settings->client.cache_dir.starts_with('/'), "paths are absolute");
  const SessionTerms& terms = settings->terms;
  check(terms.polling.interval > 0s && terms.polling.interval <= terms.polling.max_interval &&
            terms.delegation.lease > 0s && terms.delegation.renew > 0s &&
            terms.delegation.renew < terms.delegation.expiry,
        "the periods make sense");
}

// As a file's name in a message, and as the table of mounts.
void local_text(std::string_view bytes) {
  const std::string line = one_line(bytes);
  check(one_line(line) == line && line.find_first_of("\n\r\x1b") == std::string::npos, "a line is plain");
  const std::string json = plain_json(bytes);
  for (const std::string_view part : split(json, '\n')) check(one_line(part) == part, "JSON is plain");

  const MountTable table(bytes);
  for (const Mount& mount : table.all()) {
    std::ignore = table.sibling_of(mount);
    if (const auto found = table.find(mount.point))
      check(found->path_in_export(mount.point).starts_with('/'), "a path starts at the top of the export");
  }
}

}  // namespace tailorfs::fuzz
