#include "netem/bench/inputs.h"

#include "test/lab/files.h"

namespace tailorfs::bench {
namespace {

// `script` fills the current folder.
Tree make_tree(const std::string& name, const std::string& script) {
  const std::string folder = lab::scratch_folder("input");
  long_shell(folder, "mkdir tree; cd tree; " + script);
  settle_disk();
  lab::let_timestamps_age();
  return {name, folder, read_tree(folder)};
}

}  // namespace

std::string Tree::title() const {
  return fmt::format("{}: {} files, {:.0f} MB", name, digest.files, static_cast<double>(digest.bytes) / 1e6);
}

std::string Tree::archive_check() const {
  const std::string sum = "tar -c --sort=name tree | cksum";
  return fmt::format("[[ $({}) == '{}' ]]", sum, lab::shell(folder, sum + " | tr -d '\\n'"));
}

const Tree& header_tree() {
  static const Tree tree =
      make_tree("libstdc++ headers", fmt::format("cp -a /usr/include/c++/{}/. .", _GLIBCXX_RELEASE));
  return tree;
}

const Tree& perl_tree() {
  static const Tree tree = make_tree("Perl library", "cp -a \"$(perl -MConfig -e 'print $Config{privlib}')/.\" .");
  return tree;
}

Tree cmake_tree() { return make_tree("CMake's files", "cp -a '" TAILORFS_CMAKE_ROOT "/.' ."); }

std::vector<Tree> small_trees() {
  return {header_tree(), make_tree("Linux API headers", "cp -a /usr/include/linux/. ."),
          make_tree("CMake modules", "cp -a '" TAILORFS_CMAKE_ROOT "/Modules/.' ."), perl_tree()};
}

const Tree& linux_tree() {
  static const Tree tree = make_tree(
      "Linux sources", "tar -x --strip-components 1 -f \"$(ls -v /usr/src/linux-source-*.tar.xz | tail -1)\"");
  return tree;
}

Tree quarter_of_linux_tree() {
  return make_tree("A quarter of them", fmt::format(R"(
    (cd '{}/tree'
     find . -type d | sort | sed -n '1~4p' | xargs -I @ find @ -maxdepth 1 -type f | tar -c -T -) | tar -x)",
                                                    linux_tree().folder));
}

const std::string& libiberty_sources() {
  static const std::string sources = [] {
    std::string folder = lab::scratch_folder("libiberty");
    long_shell(folder, R"(
      tar -x --strip-components 1 -f /usr/src/binutils/binutils-*.tar.xz --wildcards --no-wildcards-match-slash \
        '*/libiberty' '*/include' '*/config*' '*/install-sh' '*/mkinstalldirs' '*/move-if-change'
      cd libiberty
      ./configure)");
    return folder;
  }();
  return sources;
}

std::string copy_of_libiberty() {
  std::string folder = lab::scratch_folder("build");
  long_shell(folder, fmt::format("cp -a '{}/.' .", libiberty_sources()));
  settle_disk();
  lab::let_timestamps_age();
  return folder;
}

void require_library(const std::string& origin) { long_shell(origin, "ar t libiberty/libiberty.a"); }

}  // namespace tailorfs::bench
