#include "rpc/transport/duplicate_cache.h"

namespace tailorfs {

Task<Answer> DuplicateCache::once(RequestId id, Task<Answer> work) {
  const auto lock = co_await serving_.exclusive(id);
  if (const Answer* first = answers_.find(id)) co_return *first;
  Answer answer = co_await work;
  co_return answers_.put(id, std::move(answer));
}

}  // namespace tailorfs
