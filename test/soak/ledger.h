#pragma once

#include <random>
#include <set>
#include <vector>

#include "test/soak/site.h"

namespace tailorfs::soak {

// One client's synced writes, and what each place may hold because of them: the last value that was acknowledged, or a
// later one that a kill interrupted. Any other content fails the run.
class Ledger {
 public:
  // Makes its files at the origin.
  Ledger(const std::string& origin, size_t client, size_t clients);

  // Overwrites a page of its own file or of one that all clients share, or renames a new file over an old one.
  void change(Site& site, std::mt19937_64& random);
  // To a log that all clients share.
  void append(Site& site);
  void check_one(Site& site, std::mt19937_64& random) const;
  void check_all(const std::string& origin) const;

  uint64_t acknowledged() const { return acknowledged_; }

 private:
  struct Place {
    std::string path;
    std::optional<off_t> page;  // Without it, the whole file.
    std::vector<uint64_t> values;

    std::string content(uint64_t value) const;
    std::string write(const std::string& top, uint64_t value) const;
    std::string check(const std::string& top) const;
  };

  size_t client_;
  std::vector<Place> places_;
  uint64_t appends_ = 0;
  std::set<uint64_t> doubtful_appends_;
  uint64_t acknowledged_ = 0;
};

}  // namespace tailorfs::soak
