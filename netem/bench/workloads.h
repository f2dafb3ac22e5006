#pragma once

#include <string>

#include "netem/bench/steps.h"
#include "test/lab/nfs_caller.h"

// What the scenarios time. Each works through libnfs or on a path, and fails the run on any error.
namespace tailorfs::bench {

// What reading a tree saw, in a form that does not depend on the order.
struct TreeDigest {
  uint64_t files = 0;
  uint64_t bytes = 0;
  uint64_t hash = 0;

  void add(std::string_view content);
  bool operator==(const TreeDigest&) const = default;
};

// Lists each folder, and opens and reads each file, one call at a time.
TreeDigest read_tree(lab::NfsCaller& nfs, const lab::FileHandle& folder);
TreeDigest read_tree(const std::string& folder);

// Creates a file in the root, writes it 1 MiB at a time, and commits it.
void write_and_commit(lab::NfsCaller& nfs, const std::string& name, std::string_view content);

// Keeps `depth` GETATTRs in flight on one connection, until `count` have been answered with `size`.
void pipeline_getattrs(uint16_t port, lab::FileHandle file, uint64_t size, int count, int depth);

}  // namespace tailorfs::bench
