#pragma once

#include <malloc.h>

#include <cstddef>

namespace tailorfs::test {

// A sanitizer has its own allocator, so this is only for cases that are tagged [unsanitized].
inline size_t heap_in_use() {
  const struct mallinfo2 heap = mallinfo2();
  return heap.uordblks + heap.hblkhd;
}

}  // namespace tailorfs::test
