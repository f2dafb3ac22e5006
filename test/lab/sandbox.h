#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>

#include "common/async/runtime.h"

// The rig that the end-to-end tests and the benchmarks share: real processes, driven by clients that are not ours.
namespace tailorfs::lab {

constexpr const char* kLoopback = "127.0.0.1";
// How long the rig waits for something that must happen. Only a failing run waits that long.
constexpr Duration kPatience = 30s;

// Carries on in a child process with its own network, mounts and process ids, where `tailorfs` is the program of this
// build and anybody may open /dev/fuse. However that child ends, every process and mount in there ends with it and
// the scratch folders are removed; after a failure, their *.log files are shown first. It needs root. The first call
// must come before any thread is started, and later calls do nothing.
void enter_sandbox();
// Removes the logs so far, for a failure that they cannot explain.
void discard_logs();

// A new path that lasts as long as the sandbox, with nothing at it. It ends in `name`.
std::string scratch_path(std::string_view name);
// A new folder that anybody may enter.
std::string scratch_folder(std::string_view name);
// A port that nothing in the sandbox has used, and that no outgoing connection will take.
uint16_t unused_port();

// The rig cannot go on. Aborts, which makes Catch2 name the test that was running.
[[noreturn]] void fail(std::string_view why);
// Fails with errno's meaning if `result` is negative.
void check_call(long result, std::string_view doing);

// Whether `condition` comes true within `limit`.
bool eventually(const std::function<bool()>& condition, Duration limit = kPatience);
Duration time_of(const std::function<void()>& work);

}  // namespace tailorfs::lab
