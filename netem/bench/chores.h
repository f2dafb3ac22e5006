#pragma once

#include "netem/bench/inputs.h"

namespace tailorfs::bench {

// What a program does at the top of a mount. The three scripts run there or at the origin, in this order.
struct Chore {
  std::string name;
  std::string setup;  // At the origin.
  std::string script;
  std::string check;  // At the origin, after a flush.
  const Tree* unpacks = nullptr;

  // A new folder, as `setup` leaves it.
  std::string new_origin() const;
};

Chore read_headers();
Chore unpack(std::string name, const Tree& tree);
Chore unpack_headers();
Chore unpack_folders();
Chore remove_headers();
Chore run_postmark();
Chore make_libiberty();

}  // namespace tailorfs::bench
