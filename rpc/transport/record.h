#pragma once

#include "common/net/network.h"
#include "rpc/transport/xdr.h"

// RPC's record marking on a byte stream (RFC 5531, 11).
namespace tailorfs {

// Room for the largest transfer, with its headers and the link's notes on a listing.
constexpr size_t kMaxRecord = 3 * MiB / 2;

// What goes before a record of `size` bytes.
Bytes record_mark(size_t size);

class RecordReader {
 public:
  // Adds what arrives to `*received`, also in the middle of a record.
  RecordReader(Stream& stream, uint64_t* received) : stream_(stream), received_(received) {}

  // Fails with EMSGSIZE as soon as a mark announces more than kMaxRecord in all.
  Task<Result<Bytes>> next();

 private:
  Task<Result<void>> fill(std::span<char> into);

  Stream& stream_;
  uint64_t* received_;
  Bytes buffer_ = Bytes::uninitialized(16 * KiB);
  std::string_view unread_;
};

}  // namespace tailorfs
