#include "netem/bench/workloads.h"

#include <filesystem>

#include "common/bytes.h"
#include "netem/lab/files.h"
#include "netem/lab/nfs_steps.h"
#include "netem/lab/process.h"

namespace tailorfs::bench {
namespace {

void add_tree(lab::NfsCaller& nfs, const lab::FileHandle& folder, TreeDigest& digest) {
  for (const lab::ListedEntry& entry : lab::list(nfs, folder)) {
    if (entry.attributes.type == NF3DIR) add_tree(nfs, entry.handle, digest);
    if (entry.attributes.type == NF3REG) digest.add(lab::open_and_read(nfs, entry.handle));
  }
}

}  // namespace

void TreeDigest::add(std::string_view content) {
  ++files;
  bytes += content.size();
  hash += std::hash<std::string_view>()(content);
}

void copy_headers(const std::string& path) {
  lab::output_of({"cp", "-a", fmt::format("/usr/include/c++/{}", _GLIBCXX_RELEASE), path});
}

TreeDigest read_tree(lab::NfsCaller& nfs, const lab::FileHandle& folder) {
  TreeDigest digest;
  add_tree(nfs, folder, digest);
  return digest;
}

TreeDigest read_tree(const std::string& folder) {
  TreeDigest digest;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(folder)) {
    if (!entry.is_symlink() && entry.is_regular_file()) digest.add(lab::read_file(entry.path()));
  }
  return digest;
}

void write_and_commit(lab::NfsCaller& nfs, const std::string& name, std::string_view content) {
  const lab::FileHandle file = lab::put(nfs, name, content, UNSTABLE);
  require_right(nfs.commit(file).status == NFS3_OK, "the answer to COMMIT");
}

void require_right(bool right, std::string_view what) {
  if (!right) lab::fail(fmt::format("{} is wrong", what));
}

}  // namespace tailorfs::bench
