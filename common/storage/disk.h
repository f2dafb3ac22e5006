#pragma once

#include <cerrno>
#include <cstdint>
#include <functional>
#include <map>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "common/base/result.h"

namespace tailorfs {

inline bool is_disk_full(const Error& error) { return error.code == ENOSPC || error.code == EDQUOT; }

// A sparse file. What is written may be lost in a crash until `sync` has returned. Safe from any thread.
class File {
 public:
  virtual ~File() = default;

  // Short only at the end of the file.
  virtual Result<size_t> read(uint64_t offset, std::span<char> into) = 0;
  // Whether all of `into` could be filled without waiting for the device.
  virtual bool read_from_memory(uint64_t offset, std::span<char> into) = 0;
  virtual Result<void> write(uint64_t offset, std::string_view data) = 0;
  // Allocates a range, so that writing there needs no more room. The size stays, and `truncate` may free the range.
  // It does nothing where the file system cannot allocate ahead.
  virtual Result<void> reserve(uint64_t offset, uint64_t size) = 0;
  // Frees the space of a range, which then reads as zeros.
  virtual Result<void> discard(uint64_t offset, uint64_t size) = 0;
  virtual Result<void> truncate(uint64_t size) = 0;
  virtual Result<uint64_t> size() = 0;
  virtual Result<void> sync() = 0;
};

// A sorted map on disk, with keys of up to 511 bytes. Use it through KeyValueStore.
class Table {
 public:
  // No value means "erase".
  using Batch = std::map<std::string, std::optional<std::string>, std::less<>>;
  // Returns whether to go on.
  using Visitor = std::function<bool(std::string_view key, std::string_view value)>;

  virtual ~Table() = default;

  // The view holds until the next `refresh`.
  virtual std::optional<std::string_view> get(std::string_view key) = 0;
  virtual void scan(std::string_view from, const Visitor& visit) = 0;
  // Atomic and durable. The one member that may run on another thread; readers see its work after `refresh`,
  // which must come before the next `apply`. One that fails may still take effect: `refresh` shows that if the disk
  // was full, and otherwise perhaps only after a later `apply`.
  virtual Result<void> apply(const Batch& batch) = 0;
  virtual void refresh() = 0;
  // The space that entries take, and the size of the file, which never shrinks.
  virtual uint64_t live_bytes() = 0;
  virtual uint64_t file_bytes() = 0;
};

// A folder that one process owns: where its data becomes durable. Names are relative paths, and missing folders in
// them are made.
class Disk {
 public:
  enum class Open : uint8_t { existing, or_create };

  virtual ~Disk() = default;

  virtual Result<std::shared_ptr<File>> open_file(const std::string& name, Open how) = 0;
  virtual Result<std::unique_ptr<Table>> open_table(const std::string& name) = 0;
  // A name that is absent already is no error.
  virtual Result<void> remove(const std::string& name) = 0;
  // The names in a folder; none if the folder is absent.
  virtual Result<std::vector<std::string>> list(const std::string& folder) = 0;
  // Makes the names in a folder, and the folder's own, durable.
  virtual Result<void> sync_folder(const std::string& folder) = 0;
  // For messages.
  virtual std::string path_of(const std::string& name) const = 0;
};

}  // namespace tailorfs
