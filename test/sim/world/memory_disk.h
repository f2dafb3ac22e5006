#pragma once

#include <map>
#include <memory>
#include <string>

#include "common/storage/disk.h"
#include "test/sim/world/virtual_runtime.h"

namespace tailorfs::sim {

// A disk that keeps no more than its interface promises. It must outlive its files and tables.
class MemoryDisk final : public Disk {
 public:
  explicit MemoryDisk(VirtualRuntime& runtime) : runtime_(runtime) {}

  Result<std::shared_ptr<File>> open_file(const std::string& name, Open how) override;
  Result<std::unique_ptr<Table>> open_table(const std::string& name) override;
  Result<void> remove(const std::string& name) override;
  Result<std::vector<std::string>> list(const std::string& folder) override;
  Result<void> sync_folder(const std::string& folder) override;
  std::string path_of(const std::string& name) const override { return "/disk/" + name; }

  // Each name, size and sector that was not synced is kept or lost. Nothing may be open.
  void lose_power();
  void wipe();
  // Changes a byte in every page of every file.
  void corrupt_files();
  // While it is full, whatever needs space fails with ENOSPC.
  void set_full(bool full) { capacity_ = full ? 0 : kUnlimited; }
  // It is full whenever it holds as much as it does now.
  void fill_up() { capacity_ = used_bytes(); }
  // As on ZFS, `reserve` does nothing.
  void disable_reserves() { can_reserve_ = false; }
  // While it is so, opening a file and listing a folder fail with EMFILE.
  void set_out_of_descriptors(bool out) { out_of_descriptors_ = out; }
  // With EIO. As on Linux, its pages stay readable, and no later sync saves them unless they are written again.
  void fail_next_file_sync() { fails_next_file_sync_ = true; }
  // Stands for a bug in the proxy, when it next writes to a file.
  void throw_at_next_write() { throws_at_next_write_ = true; }
  // Bugs to plant: the syncs of files, or the commits of tables, report success and make nothing durable.
  void skip_file_syncs() { skips_file_syncs_ = true; }
  void skip_table_syncs() { skips_table_syncs_ = true; }

  uint64_t used_bytes() const;
  uint64_t table_commits() const { return table_commits_; }

 private:
  class MemoryFile;
  struct Rows;
  class MemoryTable;
  using Names = std::map<std::string, std::shared_ptr<MemoryFile>>;
  static constexpr uint64_t kUnlimited = UINT64_MAX;

  bool is_full() const { return capacity_ == 0 || (capacity_ != kUnlimited && used_bytes() >= capacity_); }

  VirtualRuntime& runtime_;
  Names names_;
  Names durable_names_;
  std::map<std::string, std::shared_ptr<Rows>> tables_;
  uint64_t capacity_ = kUnlimited;
  uint64_t table_commits_ = 0;
  bool can_reserve_ = true;
  bool out_of_descriptors_ = false;
  bool fails_next_file_sync_ = false;
  bool throws_at_next_write_ = false;
  bool skips_file_syncs_ = false;
  bool skips_table_syncs_ = false;
};

}  // namespace tailorfs::sim
