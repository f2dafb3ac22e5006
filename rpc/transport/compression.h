#pragma once

#include <memory>

#include "common/async/runtime.h"
#include "common/net/network.h"

namespace tailorfs {

// Bytes after compression.
struct WireCount {
  uint64_t sent = 0;
  uint64_t received = 0;
};

// Carries a stream in frames, each either plain or the next part of one zstd stream. So small files and calls are
// compressed against those before them. Each end decides for what it sends: it leaves data plain that does not
// shrink, and all data while the link is faster than zstd.
std::unique_ptr<Stream> compress_stream(Runtime& runtime, std::unique_ptr<Stream> inner,
                                        std::shared_ptr<WireCount> count);

}  // namespace tailorfs
