#include "proxy-client/cache/metadata_cache.h"

#include "common/base/hash.h"
#include "common/base/planted_bug.h"
#include "rpc/fs/listing.h"

namespace tailorfs {
namespace {

// What entries take in the store, roughly.
constexpr int64_t kNodeWeight = 600;
constexpr int64_t kNameWeight = 140;
constexpr size_t kAccessAnswers = 4;
constexpr size_t kNameKeyPrefix = 1 + 8 + 8;
constexpr size_t kLookupsCompared = 64;  // Looked-up names that each page of a listing is checked for.
constexpr int kMaxPathDepth = 256;

std::string node_key(const Handle& file) { return pack('n', hash64(file.view())); }
std::string names_prefix(const Handle& directory) { return pack('e', hash64(directory.view())); }

std::string name_key(const Handle& directory, uint64_t position, const std::string& name) {
  return names_prefix(directory) + pack(position) + name;
}

// There are three kinds. A name from a listing has `is_listed`. One that only a lookup has found has just a `file`. One
// that is known to be missing has neither.
struct StoredName {
  bool is_listed = false;
  std::optional<Handle> file;
  uint64_t file_id = 0;

  MetadataCache::Name named(std::string name) const {
    return {std::move(name), is_listed || file, file, file_id, !is_listed && file};
  }
  static auto fields(auto& self) { return std::tie(self.is_listed, self.file, self.file_id); }
};

uint64_t hash_of(const Credential& credential) {
  return hash64({reinterpret_cast<const char*>(&credential), sizeof credential});
}

}  // namespace

std::optional<uint32_t> Node::access_of(const Credential& credential) const {
  const auto found = std::ranges::find(access, hash_of(credential), &Access::credential);
  return found == access.end() ? std::nullopt : std::optional(found->granted);
}

void Node::set_access(const Credential& credential, uint32_t granted) {
  const uint64_t who = hash_of(credential);
  std::erase_if(access, [&](const Access& answer) { return answer.credential == who; });
  if (access.size() == kAccessAnswers) access.erase(access.begin());
  access.push_back({who, granted});
}

// CephFS gives a directory the size of all that is below it, and some file systems give it no blocks.
uint64_t Node::size_of_listing() const {
  return attributes.used == 0 ? attributes.size : std::min(attributes.size, attributes.used);
}

bool Node::has_many_names() const { return names_weight >= link::kLargeFolder * kNameWeight; }

MetadataCache::MetadataCache(Runtime& runtime, KeyValueStore& store, const Link& link, Backlog& backlog,
                             uint64_t capacity)
    : runtime_(runtime),
      store_(store),
      link_(link),
      backlog_(backlog),
      capacity_(capacity),
      order_(store, 'm'),
      generation_(runtime.random()),
      revoked_at_(kSlots) {}

Node* MetadataCache::load(const Handle& file) {
  if (Node* node = nodes_.renew(file)) return node;
  auto node = store_.load<Node>(node_key(file));
  return node && node->file == file ? &nodes_.put(file, std::move(*node)) : nullptr;
}

Node& MetadataCache::add(const Handle& file) {
  if (auto namesake = store_.load<Node>(node_key(file))) evict(std::move(*namesake));
  order_.add_weight(kNodeWeight);
  return nodes_.put(file, {.file = file, .stamp = order_.add(node_key(file))});
}

void MetadataCache::save(const Node& node) { store_.put(node_key(node.file), pack(node)); }

const Node* MetadataCache::find(const Handle& file) {
  Node* node = load(file);
  if (node != nullptr && order_.is_worth_moving(node->stamp, capacity_)) {
    order_.remove(node->stamp);
    node->stamp = order_.add(node_key(file));
    save(*node);
  }
  return node;
}

void MetadataCache::absorb(const Handle& file, const Attributes& attributes, const Source& source,
                           std::optional<Version> own_change_from) {
  if (attributes.grant >= Grant::write) writes_.note_grant();
  if (attributes.seen == Timestamp::none) return distrust(file);
  if (backlog_.has(file)) {
    if (own_change_from) absorb_content(file, attributes);
    return;
  }
  Node* node = load(file);
  if (node == nullptr && !has_room()) return distrust(file);
  if (node == nullptr) node = &add(file);

  const Attributes& known = node->attributes;
  const bool same = known.version == attributes.version && known.ctime == attributes.ctime;
  if (attributes.seen < known.seen && !same) return;
  if (known.version != attributes.version && known.version != own_change_from) drop_names(*node);
  if (!same) {
    const bool is_own_change = known.version == own_change_from && is_granted(*node);
    if (attributes.type == FileType::directory && !is_own_change) on_unknown_change_(file);
    node->access.clear();
    node->trust = {};
  }
  if (attributes.seen > known.seen) {
    node->attributes = attributes;
    node->attributes.access.reset();
    node->attributes.grant = Grant::none;
  }
  const bool crossed = has_crossed(file, source.sending);
  if (attributes.grant != Grant::none && (!crossed || planted_bug == Bug::cached_crossing_reply)) {
    if (!is_granted(*node) || attributes.seen == known.seen)
      node->trust = {writes_.accept(file, attributes.grant, source.sending.number), generation_, source.sending.time};
  }
  if (attributes.access) node->set_access(source.credential, *attributes.access);
  if (source.parent != nullptr && !is_dot_or_dot_dot(source.name)) {
    node->parent = *source.parent;
    node->name = source.name;
  }
  save(*node);
}

// For a file with a backlog, whose content may be flushed before its other changes. Takes only the attributes that
// describe the content.
void MetadataCache::absorb_content(const Handle& file, const Attributes& attributes) {
  Node* node = load(file);
  if (node == nullptr || attributes.seen < node->attributes.seen) return;
  const auto content = [](auto& all) { return std::tie(all.size, all.used, all.mtime, all.version, all.seen); };
  content(node->attributes) = content(attributes);
  node->attributes.ctime = std::max(node->attributes.ctime, attributes.ctime);
  save(*node);
}

void MetadataCache::amend(const Handle& file, const std::function<void(Node&)>& change) {
  Node* node = load(file);
  if (node == nullptr) node = &add(file);
  order_.add_weight(-std::ssize(node->target.value_or("")));
  change(*node);
  order_.add_weight(std::ssize(node->target.value_or("")));
  save(*node);
}

void MetadataCache::raise_trust(const Handle& file, Grant grant, const Link::Sending& sending) {
  writes_.note_grant();
  const Node* node = load(file);
  if (node != nullptr && is_granted(*node) && !has_crossed(file, sending))
    set_trust(file, {writes_.accept(file, grant, sending.number), generation_, sending.time});
}

Trust MetadataCache::trust_in_new(const Handle& file) {
  writes_.add(file);
  return {Grant::all, generation_, runtime_.now()};
}

void MetadataCache::set_trust(const Handle& file, const Trust& trust) {
  if (Node* node = load(file)) {
    node->trust = trust;
    save(*node);
  }
}

void MetadataCache::set_target(const Handle& file, std::string target) {
  Node* node = load(file);
  if (node == nullptr || node->target) return;
  order_.add_weight(std::ssize(target));
  node->target = std::move(target);
  save(*node);
}

void MetadataCache::distrust(const Handle& file) {
  revoked_at(file) = link_.sendings();
  const Node* node = load(file);
  if (node == nullptr || !is_undisputed(*node)) return;
  ++invalidations_;
  const bool has_expired = is_granted(*node) && runtime_.now() - node->trust.since >= expiry_;
  set_trust(file, {.grant = has_expired ? Grant::read : Grant::none});
}

void MetadataCache::distrust_all() {
  all_revoked_at_ = link_.sendings();
  generation_ = runtime_.random();
}

void MetadataCache::erase(const Handle& file) {
  revoked_at(file) = link_.sendings();
  if (const Node* node = load(file)) evict(*node);
}

void MetadataCache::evict(Node node) {
  // The node's timestamp is what shows that a late reply is older than a change of ours. With the node gone, replies
  // that are on their way must grant nothing.
  revoked_at(node.file) = link_.sendings();
  writes_.erase(node.file);
  if (node.attributes.type == FileType::directory) on_unknown_change_(node.file);
  drop_names(node);
  order_.remove(node.stamp);
  order_.add_weight(-kNodeWeight - std::ssize(node.target.value_or("")));
  store_.erase(node_key(node.file));
  nodes_.erase(node.file);
}

void MetadataCache::drop_names(Node& node) {
  node.listed_to = 0;
  if (node.names_weight == 0) return;
  store_.erase_prefix(names_prefix(node.file));
  order_.add_weight(-static_cast<int64_t>(std::exchange(node.names_weight, 0)));
}

void MetadataCache::set_names(const Handle& directory, Version version, std::span<const Name> names, ByteRange listed) {
  Node* node = load(directory);
  if (node == nullptr || node->attributes.version != version) return;
  if (store_.backlogged()) {
    drop_names(*node);
    return save(*node);
  }
  const bool is_next_page = listed.begin <= node->listed_to && node->listed_to < listed.end;
  std::vector<Name> earlier;
  if (is_next_page && node->names_weight > 0)
    earlier = names_from(directory, position_of_cookie(node->listed_to), "", kLookupsCompared);
  int64_t growth = 0;
  for (const Name& name : names) {
    std::string key = name_key(directory, name_position(name.name), name.name);
    const int64_t weight = kNameWeight + std::ssize(name.name);
    const auto old = store_.get(key);
    const bool stays_listed = name.exists && old && unpack<StoredName>(*old).value_or(StoredName()).is_listed;
    const std::string value = pack(StoredName{name.is_listed() || stays_listed, name.file, name.file_id});
    if (!stays_listed) note_unlisted(*node, name);
    if (old == value) continue;
    if (old) growth -= weight;
    if (name.exists || node->listed_to != Node::kWhole || may_be_unlisted(name.name)) {
      growth += weight;
      store_.put(std::move(key), value);
    } else {
      store_.erase(std::move(key));
    }
  }
  node->names_weight += growth;
  order_.add_weight(growth);
  if (is_next_page) node->listed_to = listed.end;
  save(*node);
  for (const Name& name : earlier) {
    if (name.is_only_looked_up) note_unlisted(*node, find_name(*node, name.name).value_or(Name()));
  }
}

void MetadataCache::advance_names(const Handle& directory, Version from, Version to, std::span<const Name> edits) {
  Node* node = load(directory);
  if (node == nullptr || node->attributes.version != from || backlog_.has(directory)) return;
  node->attributes.version = to;
  node->trust = {};
  set_names(directory, to, edits);
}

void MetadataCache::note_unlisted(const Node& directory, const Name& name) {
  if (name.is_only_looked_up && name_position(name.name) < position_of_cookie(directory.listed_to))
    unlisted_.learn(name.name);
}

bool MetadataCache::is_in_unlisted(Handle file) {
  for (int depth = 0; depth < kMaxPathDepth; ++depth) {
    const Node* node = load(file);
    if (node == nullptr || node->name.empty()) break;
    if (may_be_unlisted(node->name)) return true;
    file = node->parent;
  }
  return false;
}

std::optional<MetadataCache::Name> MetadataCache::find_name(const Node& directory, const std::string& name) {
  const uint64_t position = name_position(name);
  const std::string key = name_key(directory.file, position, name);
  if (const auto text = store_.get(key)) {
    const auto found = store_.read<StoredName>(key, *text);
    return found ? std::optional(found->named(name)) : std::nullopt;
  }
  if (position < position_of_cookie(directory.listed_to) && !may_be_unlisted(name)) return Name{.exists = false};
  return std::nullopt;
}

std::vector<MetadataCache::Name> MetadataCache::names_from(const Handle& directory, uint64_t position,
                                                           const std::string& name, size_t limit) {
  std::vector<Name> names;
  for (const KeyValueStore::Entry& entry :
       store_.scan(names_prefix(directory), name_key(directory, position, name), limit)) {
    const StoredName stored = store_.read<StoredName>(entry.key, entry.value).value_or(StoredName{.is_listed = true});
    names.push_back(stored.named(entry.key.substr(kNameKeyPrefix)));
  }
  return names;
}

std::string MetadataCache::path_of(Handle file) {
  std::string path;
  for (int depth = 0; depth < kMaxPathDepth; ++depth) {
    const Node* node = load(file);
    if (node == nullptr || node->name.empty()) break;
    path.insert(0, node->name + (path.empty() ? "" : "/"));
    file = node->parent;
  }
  return path;
}

std::vector<Handle> MetadataCache::lineage(const Handle& file) {
  std::vector<Handle> line{file};
  while (line.size() < kMaxPathDepth) {
    const Node* node = load(line.back());
    if (node == nullptr || node->parent.empty()) break;
    line.push_back(node->parent);
  }
  std::ranges::reverse(line);
  return line;
}

uint64_t MetadataCache::room_for_files() const { return capacity_ / (kNodeWeight + 2 * kNameWeight); }

void MetadataCache::trim() {
  while (order_.weight() > capacity_) {
    const auto oldest = order_.oldest();
    if (!oldest) return;
    auto node = store_.load<Node>(oldest->key);
    if (node && node->stamp == oldest->stamp) {
      evict(std::move(*node));
    } else {
      order_.remove(oldest->stamp);
    }
  }
}

}  // namespace tailorfs
