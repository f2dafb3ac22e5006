#pragma once

#include <cstddef>
#include <list>
#include <unordered_map>
#include <utility>

namespace tailorfs {

// A map that drops its least recently used entries once their weights pass a capacity. The newest always stays.
template <class Key, class Value>
class Lru {
 public:
  explicit Lru(size_t capacity) : capacity_(capacity) {}

  // The pointer holds until the next `put` or `erase`.
  Value* find(const Key& key) {
    const auto found = index_.find(key);
    if (found == index_.end()) return nullptr;
    entries_.splice(entries_.begin(), entries_, found->second);
    return &found->second->value;
  }

  Value& put(const Key& key, Value value, size_t weight = 1) {
    erase(key);
    while (!entries_.empty() && weight_ + weight > capacity_) erase(Key(entries_.back().key));
    entries_.push_front({key, std::move(value), weight});
    index_.emplace(key, entries_.begin());
    weight_ += weight;
    return entries_.front().value;
  }

  void erase(const Key& key) {
    const auto found = index_.find(key);
    if (found == index_.end()) return;
    weight_ -= found->second->weight;
    entries_.erase(found->second);
    index_.erase(found);
  }

  template <class Test>
  void erase_if(Test is_unwanted) {
    for (auto next = entries_.begin(); next != entries_.end();) {
      const Entry& entry = *next++;
      if (is_unwanted(entry.value)) erase(Key(entry.key));
    }
  }

  size_t size() const { return index_.size(); }

 private:
  struct Entry {
    Key key;
    Value value;
    size_t weight;
  };

  size_t capacity_;
  size_t weight_ = 0;
  std::list<Entry> entries_;
  std::unordered_map<Key, typename std::list<Entry>::iterator> index_;
};

}  // namespace tailorfs
