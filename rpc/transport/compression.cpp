#include "rpc/transport/compression.h"

#include <zstd.h>

#include <cerrno>

#include "common/base/pack.h"
#include "rpc/transport/compression_policy.h"
#include "rpc/transport/xdr.h"

namespace tailorfs {
namespace {

// A frame starts with a 32-bit word: this bit, and the size of what follows.
constexpr uint32_t kCompressed = 1U << 31;
constexpr size_t kHeaderSize = 4;
constexpr size_t kLargestFrame = 256 * KiB;  // Before compression.
constexpr size_t kSmallEnoughForTheLoop = 16 * KiB;
constexpr int kLevel = 1;
constexpr int kWindowLog = 20;
constexpr int kLargestWindowLog = 23;

class CompressedStream final : public Stream {
 public:
  CompressedStream(Runtime& runtime, std::unique_ptr<Stream> inner, std::shared_ptr<WireCount> count)
      : runtime_(runtime), inner_(std::move(inner)), count_(std::move(count)) {}

  Task<Result<size_t>> read(std::span<char> into) override {
    while (true) {
      const Result<size_t> size = take(into);
      if (!size || *size > 0) co_return size;
      // Plain bulk data needs no copy.
      const bool direct = !compressed_ && left_ >= into.size() && into.size() >= kSmallEnoughForTheLoop;
      const Result<size_t> got = co_await inner_->read(direct ? into : buffer_.writable());
      if (!got) co_return got;
      count_->received += *got;
      if (direct) {
        left_ -= *got;
        co_return got;
      }
      unread_ = buffer_.view().substr(0, *got);
    }
  }

  Task<Result<void>> write(std::span<const Bytes> pieces) override {
    Payload frame;
    size_t size = 0;
    for (Bytes rest : pieces) {
      while (!rest.empty()) {
        size += frame.emplace_back(rest.slice(0, kLargestFrame - size)).size();
        rest = rest.slice(frame.back().size());
        if (size < kLargestFrame) continue;
        const Result<void> sent = co_await send(std::exchange(frame, {}), std::exchange(size, 0));
        if (!sent) co_return sent;
      }
    }
    if (size == 0) co_return {};
    co_return co_await send(std::move(frame), size);
  }

  void close() override { inner_->close(); }
  Address local_address() const override { return inner_->local_address(); }
  Address remote_address() const override { return inner_->remote_address(); }

 private:
  // What can be had without reading. Zero only if nothing is left unread.
  Result<size_t> take(std::span<char> into) {
    while (true) {
      const std::string_view input = unread_.substr(0, left_);
      size_t used = 0;
      size_t made = 0;
      if (compressed_) {
        ZSTD_inBuffer in{input.data(), input.size(), 0};
        ZSTD_outBuffer out{into.data(), into.size(), 0};
        if (!input.empty() || has_output_) {
          if (ZSTD_isError(ZSTD_decompressStream(decompressor(), &out, &in)) != 0) {
            return Error{EPROTO, "the other end sent data that cannot be decompressed"};
          }
        }
        has_output_ = out.pos == out.size;
        std::tie(used, made) = std::pair(in.pos, out.pos);
      } else {
        used = made = input.copy(into.data(), into.size());
      }
      unread_.remove_prefix(used);
      left_ -= used;
      if (made > 0 || unread_.empty()) return made;
      if (left_ > 0) continue;

      const std::string_view part = unread_.substr(0, kHeaderSize - header_.size());
      header_ += part;
      unread_.remove_prefix(part.size());
      if (header_.size() < kHeaderSize) continue;
      const uint32_t word = unpack<uint32_t>(std::exchange(header_, {})).value_or(0);
      compressed_ = (word & kCompressed) != 0;
      left_ = word & ~kCompressed;
      if (left_ > 2 * kLargestFrame) return Error{EMSGSIZE, "the other end sent a frame that is too large"};
    }
  }

  Task<Result<void>> send(Payload frame, size_t size) {
    uint32_t word = size;
    if (policy_.should_compress(size, runtime_.now())) {
      Duration took{};
      const auto work = [&] {
        const Instant begun = runtime_.now();
        Bytes made = compress(frame, size);
        took = runtime_.now() - begun;
        return made;
      };
      Bytes small;
      if (size <= kSmallEnoughForTheLoop) {
        small = work();
      } else {
        small = co_await runtime_.offload(work);
      }
      policy_.note_compressed(size, small.size(), took, runtime_.now());
      word = kCompressed | small.size();
      frame = {std::move(small)};
    }
    frame.insert(frame.begin(), Bytes(pack(word)));
    count_->sent += payload_size(frame);
    co_return co_await inner_->write(frame);
  }

  Bytes compress(const Payload& frame, size_t size) {
    if (compressor_ == nullptr) {
      compressor_.reset(ZSTD_createCCtx());
      ZSTD_CCtx_setParameter(compressor_.get(), ZSTD_c_compressionLevel, kLevel);
      ZSTD_CCtx_setParameter(compressor_.get(), ZSTD_c_windowLog, kWindowLog);
    }
    Bytes output = Bytes::uninitialized(ZSTD_compressBound(size) + KiB);
    ZSTD_outBuffer out{output.writable().data(), output.size(), 0};
    for (const Bytes& piece : frame) {
      ZSTD_inBuffer in{piece.data(), piece.size(), 0};
      const bool last = &piece == &frame.back();
      const size_t left = ZSTD_compressStream2(compressor_.get(), &out, &in, last ? ZSTD_e_flush : ZSTD_e_continue);
      check(ZSTD_isError(left) == 0 && in.pos == in.size && (!last || left == 0),
            "zstd's bound leaves room for a frame");
    }
    return output.slice(0, out.pos);
  }

  ZSTD_DCtx* decompressor() {
    if (decompressor_ == nullptr) {
      decompressor_.reset(ZSTD_createDCtx());
      ZSTD_DCtx_setParameter(decompressor_.get(), ZSTD_d_windowLogMax, kLargestWindowLog);
    }
    return decompressor_.get();
  }

  Runtime& runtime_;
  std::unique_ptr<Stream> inner_;
  std::shared_ptr<WireCount> count_;

  CompressionPolicy policy_;
  std::unique_ptr<ZSTD_CCtx, decltype(&ZSTD_freeCCtx)> compressor_{nullptr, &ZSTD_freeCCtx};

  std::unique_ptr<ZSTD_DCtx, decltype(&ZSTD_freeDCtx)> decompressor_{nullptr, &ZSTD_freeDCtx};
  Bytes buffer_ = Bytes::uninitialized(64 * KiB);
  std::string_view unread_;
  std::string header_;
  bool compressed_ = false;  // These three are of the frame that is being read.
  size_t left_ = 0;
  bool has_output_ = false;
};

}  // namespace

std::unique_ptr<Stream> compress_stream(Runtime& runtime, std::unique_ptr<Stream> inner,
                                        std::shared_ptr<WireCount> count) {
  return std::make_unique<CompressedStream>(runtime, std::move(inner), std::move(count));
}

}  // namespace tailorfs
