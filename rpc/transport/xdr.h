#pragma once

#include <stdexcept>
#include <string>
#include <vector>

#include "common/base/bytes.h"

namespace tailorfs {

// An outgoing message, in pieces so that file data need not be copied.
using Payload = std::vector<Bytes>;

size_t payload_size(const Payload& payload);
Bytes flatten(const Payload& payload);

// What an `encode` function throws for a value that its protocol cannot carry.
struct OutOfBounds : std::out_of_range {
  OutOfBounds() : std::out_of_range("a message is outside the protocol's bounds") {}
};

// Writes a message. Each protocol's `encode` functions add to it.
class Encoder {
 public:
  void append(std::string_view bytes) { text_ += bytes; }
  // Opaque data and its padding, without its length and without a copy.
  void attach(Bytes data);
  Payload finish();

 private:
  std::string text_;
  Payload pieces_;
};

// Reads a message. Once a `decode` function has met bad input, `ok` stays false.
class Decoder {
 public:
  explicit Decoder(Bytes message) : rest_(std::move(message)) {}

  // Opaque data of a known length, and its padding, without a copy.
  Bytes take(size_t size);
  const Bytes& rest() const { return rest_; }
  bool ok() const { return ok_; }
  void fail() { ok_ = false; }

 private:
  Bytes rest_;
  bool ok_ = true;
};

}  // namespace tailorfs
