#include "rpc/transport/xdr.h"

#include <algorithm>

namespace tailorfs {
namespace {

size_t padding(size_t size) { return (4 - size % 4) % 4; }

}  // namespace

size_t payload_size(const Payload& payload) {
  size_t size = 0;
  for (const Bytes& piece : payload) size += piece.size();
  return size;
}

Bytes flatten(const Payload& payload) {
  if (payload.size() == 1) return payload.front();
  Bytes whole = Bytes::uninitialized(payload_size(payload));
  char* next = whole.writable().data();
  for (const Bytes& piece : payload) next = std::copy_n(piece.data(), piece.size(), next);
  return whole;
}

void Encoder::attach(Bytes data) {
  pieces_.push_back(Bytes::copy_of(text_));
  text_.assign(padding(data.size()), 0);
  pieces_.push_back(std::move(data));
}

Payload Encoder::finish() {
  if (!text_.empty()) pieces_.emplace_back(std::move(text_));
  return std::move(pieces_);
}

Bytes Decoder::take(size_t size) {
  if (size + padding(size) > rest_.size()) fail();
  if (!ok_) return {};
  Bytes taken = rest_.slice(0, size);
  rest_ = rest_.slice(size + padding(size));
  return taken;
}

}  // namespace tailorfs
