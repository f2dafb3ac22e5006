#pragma once

#include <memory>

#include "rpc/file_system.h"
#include "rpc/operation_counts.h"
#include "rpc/session_terms.h"

namespace tailorfs {

// The proxy server's only way to its origin, so that the session's `identity` and `read_only` bind every call, whatever
// message or task it comes from. It counts the calls in `counts`. All but `terms` must outlive the result.
std::unique_ptr<FileSystem> guard_origin(Runtime& runtime, FileSystem& origin, const SessionTerms& terms,
                                         OperationCounts& counts);

}  // namespace tailorfs
