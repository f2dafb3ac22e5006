#pragma once

#include "proxy-client/pending/names/name_effects.h"
#include "proxy-client/pending/names/name_grants.h"

namespace tailorfs {

// Answers creates, removes, renames, links and changes of attributes from the cache and the journal, where the client
// holds every file that they touch and is sure of the origin's answer.
class DelayedNames {
 public:
  struct Parts {
    Runtime& runtime;
    Link& link;
    MetadataCache& metadata;
    BlockCache& blocks;
    CachedFiles& cache;
    Journal& journal;
    DirtyFiles& dirty;
    FileErrors& errors;
    DataFlusher& content;
    NameLog& log;
    NameFlusher& flusher;
  };

  DelayedNames(Parts parts, WriteBack write_back);
  DelayedNames(const DelayedNames&) = delete;
  ~DelayedNames();

  NameGrants& grants() { return grants_; }

  // Nothing if the change must go through. Call `went_through` afterwards, then.
  template <NotIdempotent Args>
  Task<std::optional<typename Args::Reply>> try_to_delay(Caller caller, Args args);
  template <NotIdempotent Args>
  void went_through(const Caller& caller, const Args& args, const typename Args::Reply& reply);

 private:
  using Befores = NameEffects::Befores;
  static constexpr size_t kRequestsKept = 4096;

  bool delays() const { return may_delay_ && parts_.cache.model().best_delay() == ClientConsistency::Delay::exclusive; }
  bool has_space(const Caller& caller);
  void clear_way(const Handle& directory, const std::string& name);
  template <class Args>
  Task<std::optional<typename Args::Reply>> answer(Caller caller, Args args);
  template <class Args>
  typename Args::Reply reply_for(const Args& args, const Forecast& forecast, const Befores& befores);
  template <class Args>
  Task<typename Args::Reply> answer_again(Caller caller, Args args, Handle file);

  Parts parts_;
  bool may_delay_;
  bool delays_only_data_;
  CreateRules rules_;
  NameGrants grants_;
  NameEffects effects_;
  Lru<RequestId, bool> sent_through_{kRequestsKept};
};

}  // namespace tailorfs
