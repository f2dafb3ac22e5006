#pragma once

#include <optional>
#include <string>

#include "common/base/result.h"

// The reports of sessions/report/reports.h, read back for people.
namespace tailorfs {

// Either report, in words.
Result<std::string> describe_report(const std::string& report);

struct Unsent {
  std::string words;
  bool connected = false;
};
// What a client's report says that it has yet to send, if anything.
std::optional<Unsent> backlog_in(const std::string& report);
bool is_connected_in(const std::string& report);

}  // namespace tailorfs
