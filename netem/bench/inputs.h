#pragma once

#include <string>
#include <vector>

#include "netem/bench/workloads.h"

// Real files to work on, from Debian's packages. Each is prepared when it is first asked for.
namespace tailorfs::bench {

struct Tree {
  std::string name;
  std::string folder;  // To export. It holds nothing but the folder "tree".
  TreeDigest digest;

  // "libstdc++ headers: 783 files, 12 MB".
  std::string title() const;
  // A script that reads the tree in the current folder with tar, and fails unless it is the same as this one.
  std::string archive_check() const;
};

const Tree& header_tree();
// About 200 folders, half of them in one.
const Tree& perl_tree();
// CMake's modules and manual: some 3,000 files.
Tree cmake_tree();
// The headers first, and then trees of other shapes.
std::vector<Tree> small_trees();
const Tree& linux_tree();
// The files of every fourth folder.
Tree quarter_of_linux_tree();
// A folder with libiberty's sources, configured, so that `make -C libiberty` builds them wherever it is copied.
const std::string& libiberty_sources();
// A new one each time, to build in.
std::string copy_of_libiberty();
// Fails the run unless that copy holds a built library.
void require_library(const std::string& origin);

}  // namespace tailorfs::bench
