#include "proxy-server/origin/place_table.h"

#include <algorithm>
#include <bit>

namespace tailorfs {
namespace {

constexpr std::string_view kHintPrefix = "h";
constexpr std::string_view kPrunedKey = "p";
constexpr std::string_view kBurialsKey = "b";
constexpr char kBuriedPrefix = 'd';   // By file.
constexpr char kGravePrefix = 'g';    // A ring of those rows' keys.
constexpr char kRebirthPrefix = 'r';  // By inode.
constexpr size_t kMaxPlaces = 4;

std::string key_of(LocalInode file) { return std::string(kHintPrefix) + pack(file); }

}  // namespace

Sighting Sighting::of(Kind kind, const LocalFile& file, const LocalFile& directory, std::string name) {
  const bool is_directory = file.is(FileType::directory);
  return {.kind = kind,
          .file = file.key,
          .place = {directory.key.inode, std::move(name)},
          .is_directory = is_directory,
          .has_other_names = !is_directory && file.attributes.links > 1,
          .copy_ups = file.copy_ups};
}

std::optional<PlaceTable::Hint> PlaceTable::load(LocalInode file) { return store_->load<Hint>(key_of(file)); }

void PlaceTable::save(LocalInode file, const Hint& hint) {
  directories_.erase(file);
  store_->put(key_of(file), pack(hint));
}

std::optional<LocalPlace> PlaceTable::likeliest_place(LocalInode file, bool is_directory) {
  if (const LocalPlace* cached = directories_.find(file)) return *cached;
  std::optional<Hint> hint = load(file);
  if (!hint || hint->places.empty()) return std::nullopt;
  if (is_directory) directories_.put(file, hint->places.front());
  return std::move(hint->places.front());
}

bool PlaceTable::contains(const FileKey& file) {
  const std::optional<Hint> hint = load(file.inode);
  return file.inode == root_ || (hint && hint->generation == file.generation);
}

bool PlaceTable::contains(LocalInode file) { return file == root_ || store_->get(key_of(file)); }

std::optional<std::vector<LocalPlace>> PlaceTable::ancestry(LocalInode file) {
  constexpr size_t kUsualDepth = 8;
  std::vector<LocalPlace> places;
  places.reserve(kUsualDepth);
  // Old hints can form a cycle. If so, the climb comes back to a landmark that moves ever more rarely.
  for (LocalInode landmark = file; file != root_;) {
    std::optional<LocalPlace> place = likeliest_place(file, !places.empty());
    if (!place) return std::nullopt;
    file = places.emplace_back(std::move(*place)).directory;
    if (file == landmark) return std::nullopt;
    if (std::has_single_bit(places.size())) landmark = file;
  }
  return places;
}

std::optional<std::string> PlaceTable::path_of(LocalInode file) {
  if (file == root_) return ".";
  const auto places = ancestry(file);
  if (!places) return std::nullopt;
  std::string path;
  for (auto place = places->rbegin(); place != places->rend(); ++place) path.append(place->name).push_back('/');
  path.pop_back();
  return path;
}

void PlaceTable::recognize(std::span<Sighting> sightings) {
  // A rename's sighting of the old name comes before that of the new.
  for (Sighting& sighting : sightings) {
    if (!sighting.copy_ups) continue;
    FileKey& file = sighting.file;
    const auto rebirth = store_->load<Rebirth>(pack(kRebirthPrefix, file.inode));
    if (rebirth && rebirth->birth == file.generation) {
      file.generation = rebirth->generation;
      continue;
    }
    const std::optional<Hint> hint = load(file.inode);
    if (hint && sighting.copy_ups->may_renew(hint->generation) &&
        std::ranges::count(hint->places, sighting.place) > 0) {
      note_rebirth({file.inode, hint->generation}, file.generation);
      file.generation = hint->generation;
    }
  }
}

void PlaceTable::note_rebirth(const FileKey& file, uint64_t birth) {
  if (birth == file.generation) return;
  std::string key = pack(kRebirthPrefix, file.inode);
  std::string row = pack(Rebirth{birth, file.generation});
  if (store_->get(key) != row) store_->put(std::move(key), std::move(row));
}

FileKey PlaceTable::recognize_root(const FileKey& root) {
  const std::string key = pack(kRebirthPrefix, root.inode);
  if (const auto known = store_->load<Rebirth>(key)) return {root.inode, known->generation};
  store_->put(key, pack(Rebirth{root.generation, root.generation}));
  return root;
}

FileKey PlaceTable::latest(const FileKey& file) {
  const std::optional<Hint> hint = load(file.inode);
  return hint ? FileKey{file.inode, hint->generation} : file;
}

void PlaceTable::prefer(LocalInode file, uint64_t volume) {
  std::optional<Hint> hint = load(file);
  if (!hint) return;
  const auto place = std::ranges::find(hint->places, volume, [](const LocalPlace& at) { return at.directory.volume; });
  if (place == hint->places.begin() || place == hint->places.end()) return;
  std::iter_swap(hint->places.begin(), place);
  save(file, *hint);
}

bool PlaceTable::add(const Sighting& sighting) {
  const LocalInode file = sighting.file.inode;
  if (file == root_ || file == sighting.place.directory) return false;
  Hint hint = load(file).value_or(Hint());
  const bool same_file = hint.generation == sighting.file.generation;
  if (same_file && !hint.places.empty() && hint.places.front() == sighting.place) return true;

  if (sighting.is_directory && !hint.places.empty()) {
    const auto above = ancestry(sighting.place.directory);
    if (above && std::ranges::count(*above, file, &LocalPlace::directory) > 0) return false;
  }
  // A file with one name has another place in each bind mount that shows it.
  std::erase_if(hint.places, [&](const LocalPlace& place) {
    return !same_file || (!sighting.has_other_names && place.directory.volume == sighting.place.directory.volume);
  });
  hint.generation = sighting.file.generation;
  std::erase(hint.places, sighting.place);
  hint.places.insert(hint.places.begin(), sighting.place);
  if (hint.places.size() > kMaxPlaces) hint.places.pop_back();
  store_->erase(pack(kBuriedPrefix, sighting.file));  // Without true generations, a key can come back.
  save(file, hint);
  return true;
}

void PlaceTable::remove_place(LocalInode file, const LocalPlace& place) {
  std::optional<Hint> hint = load(file);
  if (hint && std::erase(hint->places, place) > 0) save(file, *hint);
}

bool PlaceTable::try_next_place(LocalInode file) {
  std::optional<Hint> hint = load(file);
  if (!hint || hint->places.size() < 2) return false;
  hint->places.erase(hint->places.begin());
  save(file, *hint);
  return true;
}

void PlaceTable::erase(const FileKey& file) {
  if (!contains(file)) return;
  directories_.erase(file.inode);
  store_->erase(key_of(file.inode));
}

void PlaceTable::bury(const FileKey& file) {
  if (contains(file)) store_->erase(pack(kRebirthPrefix, file.inode));
  erase(file);
  const uint64_t burials = store_->load<uint64_t>(kBurialsKey).value_or(0);
  const std::string grave = pack(kGravePrefix, burials % kGraves);
  if (const auto oldest = store_->get(grave)) store_->erase(std::string(*oldest));
  store_->put(grave, pack(kBuriedPrefix, file));
  store_->put(pack(kBuriedPrefix, file), "");
  store_->put(std::string(kBurialsKey), pack(burials + 1));
}

bool PlaceTable::is_buried(const FileKey& file) { return store_->get(pack(kBuriedPrefix, file)).has_value(); }

std::vector<FileKey> PlaceTable::files_after(std::optional<LocalInode> last, size_t limit) {
  std::vector<FileKey> files;
  for (const KeyValueStore::Entry& entry : store_->scan(kHintPrefix, last ? key_of(*last) + '\0' : "", limit)) {
    files.push_back({Unpacker(std::string_view(entry.key).substr(kHintPrefix.size())).next<LocalInode>(),
                     Unpacker(entry.value).next<Hint>().generation});
  }
  return files;
}

uint64_t PlaceTable::pruned_bytes() { return store_->load<uint64_t>(kPrunedKey).value_or(0); }

Task<void> PlaceTable::mark_pruned() {
  std::ignore = co_await store_->sync();  // Only what is saved has a size.
  store_->put(std::string(kPrunedKey), pack(store_->live_bytes()));
}

Task<void> PlaceTable::keep_pace() {
  // The store reports a failure itself, and tries again.
  if (store_->backlogged()) std::ignore = co_await store_->sync();
}

}  // namespace tailorfs
