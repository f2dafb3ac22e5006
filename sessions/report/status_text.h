#pragma once

#include <string>

#include "sessions/report/status_report.h"

// A proxy's status, in words for people.
namespace tailorfs {

// What `tailorfs status` prints.
std::string describe_status(const StatusReport& report);
// One line, without its end: what a client has yet to send, and the state of its link.
std::string describe_backlog(const ClientReport& client);

// A line of `status` or `top`, with its label in the first column.
std::string row(std::string_view label, std::string_view text);

}  // namespace tailorfs
