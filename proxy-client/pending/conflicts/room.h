#pragma once

#include "common/async/task.h"
#include "common/storage/disk.h"

namespace tailorfs {

// Frees some of a full disk by dropping what can be fetched again, or says that it cannot.
using RoomMaker = std::function<bool()>;

// Repeats `attempt`, which gives a task with a Result, for as long as the disk is full and room can be made.
template <class Attempt>
std::invoke_result_t<Attempt&> making_room(RoomMaker make_room, Attempt attempt) {
  // Each try starts anew, so the room grows by more each time.
  for (uint64_t steps = 1;; steps *= 2) {
    const auto outcome = co_await attempt();
    if (!is_disk_full(outcome.error()) || !make_room()) co_return outcome;
    for (uint64_t step = 1; step < steps && make_room();) ++step;
  }
}

}  // namespace tailorfs
