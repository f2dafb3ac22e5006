#include "common/storage/lmdb_file.h"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/stat.h>

#include <bit>
#include <cstring>
#include <memory>

#include "common/base/bytes.h"
#include "common/base/hash.h"
#include "common/base/log.h"
#include "common/base/pack.h"
#include "common/base/unique_fd.h"

namespace tailorfs::lmdb_file {
namespace {

// Version 1 of LMDB's layout, in the machine's own byte order.
struct PageHead {
  enum Kind : uint16_t { branch = 1, leaf = 2, overflow = 4, meta = 8 };

  size_t number;
  uint16_t unused;
  uint16_t kind;
  uint16_t offsets_end;  // On an overflow page, these two are the number of pages.
  uint16_t nodes_begin;
};

struct NodeHead {
  static constexpr uint16_t kOverflows = 1;

  uint32_t value_size;  // In a branch, these two are the child's page.
  uint16_t flags;
  uint16_t key_size;
};

struct TreeHead {
  uint32_t page_size;
  uint16_t flags;
  uint16_t depth;
  std::array<size_t, 3> page_counts;
  size_t entries;
  size_t root;
};

struct MetaPage {
  PageHead head;
  uint32_t magic;
  uint32_t version;
  size_t address;
  size_t map_size;
  TreeHead free;  // Lists of free pages, by the commit that freed them.
  TreeHead main;
  size_t last_page;
  size_t commit;
};

constexpr uint32_t kMagic = 0xBEEFC0DE;
constexpr uint16_t kFreeTreeFlags = 0x4008;  // MDB_NOSUBDIR and MDB_INTEGERKEY.
constexpr size_t kMetaPages = 2;
constexpr size_t kMostPages = size_t{1} << 28;
constexpr uint16_t kDeepestTree = 32;
constexpr size_t kLeakedPages = 1024;  // LMDB may lose track of a few.

// Zeros, if it does not lie within `bytes`.
template <class T>
T value_at(std::string_view bytes, size_t offset) {
  T value{};
  if (offset <= bytes.size() && sizeof value <= bytes.size() - offset)
    std::memcpy(&value, &bytes[offset], sizeof value);
  return value;
}

uint32_t checksum_of(std::string_view key, std::string_view value) {
  return static_cast<uint32_t>(hash64(value, hash64(key)));
}

bool is_sound(const MetaPage& meta, size_t number) {
  return meta.head.number == number && meta.head.kind == PageHead::meta && meta.magic == kMagic && meta.version == 1 &&
         meta.address == 0 && std::has_single_bit(meta.free.page_size) && meta.free.page_size >= sizeof meta &&
         meta.free.flags == kFreeTreeFlags && meta.main.flags == 0 && meta.last_page + 1 >= kMetaPages &&
         meta.last_page < kMostPages && std::max(meta.free.depth, meta.main.depth) <= kDeepestTree &&
         (meta.commit % kMetaPages == number || meta.commit == 0);
}

// Walks both trees of one commit, and goes on past damage.
class TreeWalk {
 public:
  TreeWalk(std::string_view file, const MetaPage& meta) : file_(file), meta_(meta), is_taken_(meta.last_page + 1) {}

  // Says whether the pages are sound. `visit` gets the values as they are stored.
  bool run(const Visitor& visit) {
    walk(meta_.main, visit);
    has_number_keys_ = true;
    walk(meta_.free, [this](std::string_view /*commit*/, std::string_view list) { take_free_pages(list); });
    return is_sound_ && meta_.last_page <= 2 * taken_ + kLeakedPages;
  }

  // What the tree itself gives as its commit's number, or else zero.
  uint64_t noted_commit() {
    uint64_t commit = 0;
    stops_at_first_ = true;
    walk(meta_.main, [&](std::string_view key, std::string_view stored) {
      if (key == kCommitKey) commit = unpack<uint64_t>(unwrap(key, stored).value_or("")).value_or(0);
    });
    return commit;
  }

 private:
  bool expect(bool holds) {
    is_sound_ = is_sound_ && holds;
    return holds;
  }

  // No page has two uses.
  bool take(size_t number) {
    if (!expect(number >= kMetaPages && number < is_taken_.size() && !is_taken_[number])) return false;
    is_taken_[number] = true;
    ++taken_;
    return true;
  }

  void take_free_pages(std::string_view list) {
    const auto count = value_at<size_t>(list, 0);
    if (!expect(count < list.size() / sizeof count)) return;
    for (size_t i = 1; i <= count; ++i) take(value_at<size_t>(list, i * sizeof count));
  }

  // From the page to the end of the file, or nothing.
  std::string_view take_page(size_t number, PageHead::Kind kind) {
    if (!take(number) || !expect(number < file_.size() / meta_.free.page_size)) return {};
    const std::string_view rest = file_.substr(number * meta_.free.page_size);
    const auto head = value_at<PageHead>(rest, 0);
    expect(head.number == number && head.kind == kind);
    return rest;
  }

  std::string_view overflowing_value(size_t number, size_t size) {
    const std::string_view rest = take_page(number, PageHead::overflow);
    const size_t pages = value_at<uint32_t>(rest, offsetof(PageHead, offsets_end));
    if (!expect(sizeof(PageHead) + size <= std::min(rest.size(), pages * meta_.free.page_size))) return {};
    for (size_t i = 1; i < pages && take(number + i);) ++i;
    return rest.substr(sizeof(PageHead), size);
  }

  // A branch's key may equal the entry after it. All others rise.
  void expect_order(std::string_view key, bool is_branch) {
    std::string number;
    if (has_number_keys_) {
      expect(key.size() == sizeof(size_t) && value_at<size_t>(key, 0) <= meta_.commit);
      key = number = pack(value_at<size_t>(key, 0));
    }
    expect(key > last_key_ || (key == last_key_ && was_branch_));
    last_key_ = key;
    was_branch_ = is_branch;
  }

  void walk(const TreeHead& tree, const Visitor& visit) {
    last_key_.clear();
    entries_ = 0;
    if (tree.root != SIZE_MAX && tree.depth > 0) walk_page(tree.root, tree.depth, visit);
    expect(entries_ == tree.entries && (tree.root == SIZE_MAX) == (tree.depth == 0));
  }

  void walk_page(size_t number, uint16_t depth, const Visitor& visit) {
    const bool is_branch = depth > 1;
    const std::string_view page =
        take_page(number, is_branch ? PageHead::branch : PageHead::leaf).substr(0, meta_.free.page_size);
    const auto head = value_at<PageHead>(page, 0);
    expect(head.offsets_end > sizeof head && head.offsets_end % 2 == 0 && head.offsets_end <= head.nodes_begin);
    size_t filled = head.nodes_begin;
    for (size_t at = sizeof head; at < std::min<size_t>(head.offsets_end, page.size()); at += sizeof(uint16_t)) {
      const auto offset = value_at<uint16_t>(page, at);
      const auto node = value_at<NodeHead>(page, offset);
      const size_t key_end = offset + sizeof node + node.key_size;
      const size_t end = key_end + (is_branch                            ? 0
                                    : node.flags == NodeHead::kOverflows ? sizeof number
                                                                         : node.value_size);
      if (!expect(offset >= head.nodes_begin && end <= page.size())) continue;
      filled += end - offset + (end - offset) % 2;
      const std::string_view key = page.substr(offset + sizeof node, node.key_size);
      if (!is_branch || at > sizeof head) expect_order(key, is_branch);
      if (is_branch) {
        walk_page(node.value_size | uint64_t{node.flags} << 32, depth - 1, visit);
      } else if (++entries_; node.flags == NodeHead::kOverflows) {
        visit(key, overflowing_value(value_at<size_t>(page, key_end), node.value_size));
      } else {
        expect(node.flags == 0);
        visit(key, page.substr(key_end, node.value_size));
      }
      if (stops_at_first_) return;
    }
    expect(filled == page.size());
  }

  std::string_view file_;
  MetaPage meta_;
  std::vector<bool> is_taken_;
  size_t taken_ = 0;
  bool is_sound_ = true;
  bool stops_at_first_ = false;
  // Of the tree that is being walked.
  bool has_number_keys_ = false;
  size_t entries_ = 0;
  std::string last_key_;
  bool was_branch_ = false;
};

// Whether the file starts by saying twice, wherever that may be, that a later LMDB wrote it.
bool is_of_later_lmdb(std::string_view file) {
  const std::string_view start = file.substr(0, 128 * KiB);
  const size_t at = start.find({reinterpret_cast<const char*>(&kMagic), sizeof kMagic});
  return at != std::string_view::npos && value_at<uint32_t>(start, at + sizeof kMagic) > 1 &&
         start.find(start.substr(at, 2 * sizeof kMagic), at + 1) != std::string_view::npos;
}

// When the last write of a commit fails, LMDB puts the old number back, but leaves the way to the new tree. That
// commit was never acknowledged.
uint64_t commit_noted_under(std::string_view file, const MetaPage& meta, size_t number, bool& was_undone) {
  const uint64_t noted = is_sound(meta, number) ? TreeWalk(file, meta).noted_commit() : 0;
  if (noted != meta.commit + kMetaPages) return noted;
  was_undone = true;
  return 0;
}

// Gives zero, EBADMSG or EPROTO.
int inspect_bytes(std::string_view file, const Visitor& visit, bool& was_undone) {
  const auto first = value_at<MetaPage>(file, 0);
  const auto second = value_at<MetaPage>(file, is_sound(first, 0) ? first.free.page_size : getpagesize());
  const uint64_t noted_first = commit_noted_under(file, first, 0, was_undone);
  const uint64_t noted_second = commit_noted_under(file, second, 1, was_undone);
  const bool uses_second =
      is_sound(second, 1) && (!is_sound(first, 0) || std::max<uint64_t>(second.commit, noted_second) >
                                                         std::max<uint64_t>(first.commit, noted_first));
  const MetaPage& latest = uses_second ? second : first;
  if (!is_sound(latest, uses_second ? 1 : 0)) return EBADMSG;

  size_t intact = 0;
  const bool pages_are_sound = TreeWalk(file, latest).run([&](std::string_view key, std::string_view stored) {
    const std::optional<std::string_view> value = unwrap(key, stored);
    if (!value) return;
    ++intact;
    if (key != kCommitKey) visit(key, *value);
  });
  if (pages_are_sound && intact == 0 && latest.main.entries > 1) return EPROTO;
  const bool metas_agree = is_sound(first, 0) && is_sound(second, 1) && first.free.page_size == second.free.page_size &&
                           latest.commit == std::max(first.commit, second.commit) &&
                           latest.commit == (uses_second ? noted_second : noted_first);
  return pages_are_sound && metas_agree && intact == latest.main.entries ? 0 : EBADMSG;
}

}  // namespace

void wrap(std::string_view key, std::string_view value, char* stored) {
  const uint32_t checksum = checksum_of(key, value);
  std::memcpy(stored + value.copy(stored, value.size()), &checksum, kChecksumSize);
}

std::optional<std::string_view> unwrap(std::string_view key, std::string_view stored) {
  if (stored.size() < kChecksumSize) return std::nullopt;
  const std::string_view value = stored.substr(0, stored.size() - kChecksumSize);
  return value_at<uint32_t>(stored, value.size()) == checksum_of(key, value) ? std::optional(value) : std::nullopt;
}

Result<void> inspect(const std::string& path, const Visitor& visit) {
  const UniqueFd file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file && errno == ENOENT) return {};
  struct stat status{};
  if (!file || fstat(file.get(), &status) != 0) return system_error("cannot open " + path);
  const auto size = static_cast<size_t>(status.st_size);
  const Error damaged{EBADMSG, path + " is damaged"};
  if (size == 0) return damaged;
  void* const start = mmap(nullptr, size, PROT_READ, MAP_SHARED | MAP_POPULATE, file.get(), 0);
  if (start == MAP_FAILED) return system_error("cannot read " + path);
  const auto unmap = [size](void* mapped) { munmap(mapped, size); };
  const std::unique_ptr<void, decltype(unmap)> mapping(start, unmap);

  const std::string_view bytes(static_cast<const char*>(start), size);
  if (is_of_later_lmdb(bytes))
    return Error{EPROTO, path + " was written with LMDB 1.0 or later, and this tailorfs reads the files of LMDB 0.9"};
  bool was_undone = false;
  const int verdict = inspect_bytes(bytes, visit, was_undone);
  if (verdict == 0 && was_undone) log::warning("the last commit to {} had failed; going on from the one before", path);
  if (verdict == EBADMSG) return damaged;
  if (verdict == EPROTO)
    return Error{EPROTO, path + " has a format that this tailorfs does not read; use the release that wrote it"};
  return {};
}

}  // namespace tailorfs::lmdb_file
