#pragma once

#include <cerrno>

#include "common/net/network.h"

namespace tailorfs::test {

// Keeps what is written, and gives it back at most `step` bytes at a time. It never waits.
struct Tape final : Stream {
  explicit Tape(std::string initial = {}, size_t most = SIZE_MAX) : bytes(std::move(initial)), step(most) {}

  Task<Result<size_t>> read(std::span<char> into) override {
    if (position == bytes.size()) co_return Error{ECONNRESET, "the tape has ended"};
    const size_t size = bytes.copy(into.data(), std::min(into.size(), step), position);
    position += size;
    co_return size;
  }
  Task<Result<void>> write(std::span<const Bytes> pieces) override {
    for (const Bytes& piece : pieces) bytes += piece.view();
    co_return {};
  }
  void close() override {}
  Address local_address() const override { return {}; }
  Address remote_address() const override { return {}; }

  std::string bytes;
  size_t step;
  size_t position = 0;
};

}  // namespace tailorfs::test
