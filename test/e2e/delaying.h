#pragma once

#include "test/e2e/variants.h"

// For the tests of write-back.
namespace tailorfs::lab {

// Nothing is flushed unless the test brings it about.
inline SessionOptions delaying(Settings settings = {}, SessionOptions options = {.consistency = "delegation"}) {
  settings.insert({{"client.write_back", "data"}, {"client.flush_after", "1h"}});
  options.settings.merge(settings);
  return options;
}

inline Outcome command(const Proxy& client, const std::string& verb, const Command& arguments = {}) {
  return run(client.invocation().command(verb, arguments));
}

// What went wrong, or nothing.
inline std::string flush(const Proxy& client) {
  const Outcome flushed = command(client, "flush");
  return flushed.status == 0 ? "" : fmt::format("status {}: {}", flushed.status, flushed.errors);
}

inline uint64_t dirty_bytes(const Proxy& client) { return client.status().number("/dirty_bytes"); }

inline SessionOptions delaying_names(SessionOptions options = {.consistency = "delegation"}) {
  return delaying({{"client.write_back", "all"}}, std::move(options));
}

// Names, types, modes, owners, link counts, link targets and contents.
inline std::string describe_tree(const std::string& folder) {
  return shell(folder,
               R"(find . -mindepth 1 -printf '%p %y %m %U:%G %n %l\n' | sort; find . -type f -exec cksum {} + | sort)");
}

}  // namespace tailorfs::lab
