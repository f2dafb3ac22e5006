#pragma once

#include "proxy-server/export/bulk.h"
#include "proxy-server/sharing/validity_map.h"
#include "rpc/link/delayed_names.h"
#include "rpc/link/whole_file.h"

namespace tailorfs {

// Sends clients to each other for blocks. It learns who holds what from the calls that they make anyway.
class Referrer {
 public:
  explicit Referrer(Runtime& runtime) : runtime_(runtime) {}

  // Where a connected client serves its peers, if it does.
  void set_address(ClientId client, const std::optional<Address>& address);

  // Every run passes `read`, so it gets the model's admission and the origin's check of access as any READ does.
  Task<link::SeekReply> seek(ClientId client, link::SeekArgs args, Perform<ReadArgs> read);

  // For a reply that goes to the client.
  void note_read(ClientId client, const ReadArgs& args, const ReadReply& reply);
  // In the order in which the changes were made.
  void note_change(ClientId /*client*/, const auto& /*args*/, const Reply& reply) { forget_gone(reply); }
  void note_change(ClientId client, const WriteArgs& args, const WriteReply& reply);
  void note_change(ClientId client, const SetattrArgs& args, const SetattrReply& reply);
  void note_change(ClientId client, const link::ReplayArgs& args, const link::ReplayReply& reply);
  void note_change(ClientId client, const link::StoreArgs& args, const SetattrReply& reply);
  void note_change(const link::NamesReply& reply);

 private:
  class Search;
  static constexpr size_t kMostBlocks = size_t{1} << 19;  // 32 GiB of files.

  void join(ClientId client, const Handle& file, const Attributes& state, uint64_t block, ValidityMap::Source source);
  void forget_gone(const Reply& reply);
  void commit(ClientId client, const Handle& file, const Wcc& wcc, ValidityMap::Commit change);

  Runtime& runtime_;
  ValidityMap map_{kMostBlocks, [this](ClientId client) { return addresses_.contains(client); }};
  std::unordered_map<ClientId, Address> addresses_;
};

}  // namespace tailorfs
