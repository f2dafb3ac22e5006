#pragma once

#include "proxy-client/cache/block_cache.h"
#include "proxy-client/pending/conflicts/conflict_file.h"
#include "proxy-client/pending/data/dirty_file.h"

namespace tailorfs {

// Writes a file as this client saw it: its delayed changes, over what is cached of their base. All else is noted as
// missing. `file` must not change meanwhile. Gives the size.
Task<Result<uint64_t>> copy_dirty_file(Runtime* runtime, BlockCache* blocks, const DirtyFile* file, ConflictFile* copy);

}  // namespace tailorfs
