#include "netem/bench/chores.h"

#include "test/lab/files.h"

namespace tailorfs::bench {
namespace {

constexpr const char* kNothingLeft = "[[ -z $(ls -A) ]]";

std::string copy_of(const std::string& folder) { return fmt::format("cp -a '{}'/* .", folder); }

}  // namespace

std::string Chore::new_origin() const {
  std::string origin = lab::scratch_folder("origin");
  long_shell(origin, setup);
  settle_disk();
  lab::let_timestamps_age();
  return origin;
}

Chore read_headers() { return {"read the headers", copy_of(header_tree().folder), header_tree().archive_check(), ":"}; }

Chore unpack(std::string name, const Tree& tree) {
  const std::string archive = lab::scratch_path("tree.tar");
  long_shell(tree.folder, fmt::format("tar -cf '{}' tree", archive));
  return {std::move(name), ":", fmt::format("tar -xf '{}'", archive),
          fmt::format("diff -r --no-dereference tree '{}/tree'", tree.folder), &tree};
}

Chore unpack_headers() { return unpack("unpack the headers", header_tree()); }

Chore unpack_folders() {
  const std::string folders = long_shell(perl_tree().folder, "find tree -type d | wc -l");
  return unpack(fmt::format("unpack {} folders", std::stoi(folders)), perl_tree());
}

Chore remove_headers() { return {"remove the headers", copy_of(header_tree().folder), "rm -r tree", kNothingLeft}; }

Chore run_postmark() {
  return {"postmark", ":", "printf 'run\\nquit\\n' | postmark | grep -q 'Deleting files...Done'", kNothingLeft};
}

Chore make_libiberty() {
  return {"make libiberty", copy_of(libiberty_sources()), "make -C libiberty", "ar t libiberty/libiberty.a"};
}

}  // namespace tailorfs::bench
