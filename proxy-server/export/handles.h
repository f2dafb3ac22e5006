#pragma once

#include "common/storage/key_value_store.h"
#include "rpc/fs/file_system.h"

namespace tailorfs {

// The origin under the session's own handles, with one fsid and no way out of the export.
//
// A handle is the origin's and a tag that only the holder of the secret can make. Where that would be too long, it is
// a longer tag alone, which a durable table maps back. That table also holds the handles that clients have minted.
class Handles final : public FileSystemOf<Handles> {
 public:
  Handles(FileSystem& origin, KeyValueStore& store, const std::string& secret, const Handle& origin_root,
          uint64_t root_fsid);

  Task<Handle> root() override;
  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args);

  Handle wrap(const Handle& origin_handle);
  // From now on a new file, which `wrap` has called `plain`, has the handle and file id that its client gave it.
  void bind(const Handle& minted, const Handle& plain);
  bool knows(const Handle& handle) { return unwrap(handle).has_value(); }
  // The file is gone for good.
  void forget(const Handle& handle);

 private:
  struct Tagged {
    std::string_view tag() const { return {hash.data(), hash.size()}; }

    std::optional<Handle> origin_handle;
    std::array<char, 32> hash{};
    Handle minted;  // Or empty.
  };
  static constexpr size_t kRecentTags = 4096;

  // It holds until the next call.
  Tagged& tagged(const Handle& origin_handle);
  std::optional<Handle> unwrap(const Handle& handle);
  void present(const Handle& origin_handle, Attributes& file);
  template <class Args>
  void present(const Args& args, typename Args::Reply& reply);
  Task<bool> is_inside(Caller caller, Handle origin_directory);

  FileSystem& origin_;
  KeyValueStore& store_;
  std::string key_;
  Handle origin_root_;
  uint64_t root_fsid_;
  std::vector<Tagged> recent_tags_{kRecentTags};  // A file is used several times in a row.
  bool has_minted_;
  uint64_t rows_added_ = 0;
  uint64_t rows_synced_ = 0;
};

}  // namespace tailorfs
