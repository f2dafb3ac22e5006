#include "rpc/transport/record.h"

#include <fmt/format.h>

#include <array>
#include <cerrno>

#include "common/base/pack.h"

namespace tailorfs {
namespace {

constexpr uint32_t kLastFragment = 0x8000'0000;
// Each fragment counts for at least this, which bounds their number.
constexpr size_t kLeastFragmentCost = 256;

}  // namespace

Bytes record_mark(size_t size) { return Bytes::copy_of(pack(static_cast<uint32_t>(size) | kLastFragment)); }

Task<Result<Bytes>> RecordReader::next() {
  Payload fragments;
  for (size_t total = 0;;) {
    std::array<char, 4> bytes{};
    if (auto filled = co_await fill(bytes); !filled) co_return filled.error();
    const auto mark = Unpacker({bytes.data(), bytes.size()}).next<uint32_t>();
    const size_t size = mark & ~kLastFragment;
    total += std::max(size, kLeastFragmentCost);
    if (total > kMaxRecord) {
      co_return Error{EMSGSIZE, fmt::format("a record of {} bytes is over the limit of {}", total, kMaxRecord)};
    }
    fragments.push_back(Bytes::uninitialized(size));
    if (auto filled = co_await fill(fragments.back().writable()); !filled) co_return filled.error();
    if ((mark & kLastFragment) != 0) co_return flatten(fragments);
  }
}

Task<Result<void>> RecordReader::fill(std::span<char> into) {
  while (true) {
    const size_t copied = unread_.copy(into.data(), into.size());
    unread_.remove_prefix(copied);
    into = into.subspan(copied);
    if (into.empty()) co_return {};

    const bool direct = into.size() >= buffer_.size();
    const std::span<char> target = direct ? into : buffer_.writable();
    const Result<size_t> size = co_await stream_.read(target);
    if (!size) co_return size.error();
    *received_ += *size;
    if (direct) {
      into = into.subspan(*size);
    } else {
      unread_ = buffer_.view().substr(0, *size);
    }
  }
}

}  // namespace tailorfs
