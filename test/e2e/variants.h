#pragma once

#include <future>
#include <string>
#include <string_view>

#include "common/base/bytes.h"
#include "test/lab/files.h"
#include "test/lab/nfs_steps.h"
#include "test/lab/session.h"
#include "test/support/catch.h"

// What the end-to-end tests share: the sessions that each runs on, and ways to compare results.
namespace tailorfs::lab {

constexpr const char* kCloseToOpen = "close-to-open";
constexpr const char* kPolling = "polling";
constexpr Duration kPollInterval = 200ms;
constexpr uid_t kAlice = 4001;
constexpr uid_t kBob = 4002;
constexpr uid_t kNobody = 65534;  // Unlike those two it has an account, which fusermount3 needs.

// Each of these makes Catch2 run the test once for each of its variants. A test may call one, once.
SessionOptions each_origin(const std::string& consistency);
SessionOptions each_model(Origin origin = Origin::directory);
SessionOptions each_origin_and_model();

// Puts a relay between the clients and the server.
SessionOptions with_link(SessionOptions options, Duration round_trip = {});

// Lets polls back off to a minute. A poll that is late on a busy machine then costs no calls, so they can be counted.
SessionOptions with_back_off(SessionOptions options);

// Waits for as long as the model lets a client miss another's change, and no longer.
void wait_out_staleness(const SessionOptions& options);

// Where two contents differ, or nothing if they do not. Catch2 would print both in full.
std::string difference(std::string_view actual, std::string_view expected);

// Whether a call that was started in the background is still without an answer, well after it could have had one.
template <class T>
bool is_held(const std::future<T>& call) {
  return call.wait_for(300ms) == std::future_status::timeout;
}

}  // namespace tailorfs::lab

template <>
struct Catch::StringMaker<nfsstat3> {
  static std::string convert(nfsstat3 status) { return nfsstat3_to_str(status); }
};

template <>
struct Catch::StringMaker<tailorfs::lab::Calls> {
  static std::string convert(const tailorfs::lab::Calls& calls) { return "{" + tailorfs::lab::describe(calls) + "}"; }
};
