#pragma once

#include <functional>

#include "common/async/task.h"
#include "rpc/link/link.h"

// The bulk calls, as many ordinary ones that run side by side.
namespace tailorfs {

template <class Args>
using Perform = std::function<Task<typename Args::Reply>(const Args&)>;

Task<link::TreeReply> walk_tree(link::TreeArgs args, Perform<ReaddirArgs> list);
Task<link::FetchReply> read_many(link::FetchArgs args, Perform<ReadArgs> read);

}  // namespace tailorfs
