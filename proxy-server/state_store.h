#pragma once

#include "common/storage/key_value_store.h"

namespace tailorfs {

// The store in a state folder. It is made if need be, and all else in the folder is brought to its present format.
// A later format, or a record that a promise rests on and that cannot be read, is refused untouched.
Result<std::unique_ptr<KeyValueStore>> open_state_store(Runtime& runtime, Disk& disk);

}  // namespace tailorfs
