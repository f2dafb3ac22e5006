#pragma once

#include <cstdint>
#include <memory>
#include <span>
#include <string>

#include "common/async/task.h"
#include "common/base/bytes.h"
#include "common/base/result.h"

namespace tailorfs {

struct Address {
  std::string host;  // A name or a number; IPv6 without brackets.
  uint16_t port = 0;

  // "host:port" or "[v6]:port".
  static Result<Address> parse(std::string_view text);
  std::string to_string() const;
  bool operator==(const Address&) const = default;
};

// A reliable byte stream. One read and one write may wait at a time.
class Stream {
 public:
  virtual ~Stream() = default;

  // At least one byte. The end of the stream is the error ECONNRESET.
  virtual Task<Result<size_t>> read(std::span<char> into) = 0;
  // All of `pieces`, which must live until it returns.
  virtual Task<Result<void>> write(std::span<const Bytes> pieces) = 0;
  // Fails waiting and later reads and writes.
  virtual void close() = 0;
  virtual Address local_address() const = 0;
  virtual Address remote_address() const = 0;
};

class Listener {
 public:
  virtual ~Listener() = default;

  // Rides out passing errors, such as a lack of descriptors.
  virtual Task<std::unique_ptr<Stream>> accept() = 0;
  // With the port that was really bound.
  virtual Address address() const = 0;
};

enum class SourcePort : uint8_t { any, reserved_if_allowed };

class Network {
 public:
  virtual ~Network() = default;

  virtual Task<Result<std::unique_ptr<Stream>>> connect(Address to, SourcePort source) = 0;
  virtual Result<std::unique_ptr<Listener>> listen(const Address& at) = 0;
};

}  // namespace tailorfs
