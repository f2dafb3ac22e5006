#include "rpc/link/delayed_names.h"

#include "common/base/hash.h"
#include "common/base/pack.h"

namespace tailorfs::link {
namespace {

constexpr char kMinted = 3;  // The server's own handles start otherwise.
constexpr size_t kMintedSize = 1 + 16;

uint64_t key_of(const Handle& file) { return file.empty() ? 0 : hash64(file.view()) | 1; }
uint64_t key_of(const EntryRef& spot) { return spot.empty() ? 0 : hash64(spot.name, key_of(spot.directory)) | 1; }

}  // namespace

Handle mint_handle(Runtime& runtime) {
  const uint64_t first = runtime.random();
  return Handle::copy_of(pack(kMinted, first, runtime.random()));
}

bool is_minted(const Handle& file) { return file.view().size() == kMintedSize && file.view().front() == kMinted; }

uint64_t minted_file_id(const Handle& file) { return hash64(file.view()) >> 2 | kForeignFileId >> 1; }

std::vector<Handle> NameChange::files() const {
  std::vector<Handle> all{file};
  for (const Handle& other : {from.directory, to.directory, victim ? victim->file : Handle()}) {
    if (!other.empty() && std::ranges::count(all, other) == 0) all.push_back(other);
  }
  return all;
}

Footprint::Keys::Keys(const NameChange& change) {
  if (change.kind == NameChange::Kind::touch) {
    shared = {key_of(change.file)};
    return;
  }
  own = {key_of(change.file), key_of(change.from), key_of(change.to), change.victim ? key_of(change.victim->file) : 0};
  shared = {key_of(change.from.directory), key_of(change.to.directory)};
}

void Footprint::add(const Keys& keys) {
  own_.insert(keys.own.begin(), keys.own.end());
  shared_.insert(keys.shared.begin(), keys.shared.end());
}

bool Footprint::meets(const Keys& keys) const {
  const auto is_owned = [this](uint64_t key) { return key != 0 && own_.contains(key); };
  const auto is_used = [&](uint64_t key) { return is_owned(key) || (key != 0 && shared_.contains(key)); };
  return std::ranges::any_of(keys.own, is_used) || std::ranges::any_of(keys.shared, is_owned);
}

}  // namespace tailorfs::link
