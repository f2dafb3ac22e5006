#pragma once

#include "proxy-client/names/forecaster.h"
#include "proxy-client/names/name_flusher.h"
#include "proxy-client/names/name_grants.h"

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
    Flusher& content;
    NameLog& log;
    NameFlusher& flusher;
  };

  DelayedNames(Parts parts, bool may_delay);

  // Nothing if the change must go through. Call `went_through` afterwards, then.
  template <NotIdempotent Args>
  Task<std::optional<typename Args::Reply>> try_to_delay(Caller caller, Args args);
  template <NotIdempotent Args>
  void went_through(const Caller& caller, const Args& args, const typename Args::Reply& reply);

 private:
  using Befores = std::map<Handle, Wcc::Before>;
  static constexpr size_t kRequestsKept = 4096;

  bool delays() const { return may_delay_ && parts_.cache.model().best_delay() == ClientConsistency::Delay::exclusive; }
  bool has_space(const Caller& caller);
  template <class Args>
  Task<std::optional<typename Args::Reply>> answer(Caller caller, Args args);
  template <class Args>
  typename Args::Reply reply_for(const Args& args, const Forecast& forecast, const Befores& befores);
  template <class Args>
  Task<typename Args::Reply> answer_again(Caller caller, Args args, Handle file);
  std::optional<Attributes> shown(const Handle& file);

  // These three fail only if the journal does.
  std::optional<Befores> record(const Caller& caller, const Forecast& forecast);
  bool record_attributes(DelayedName name, RequestId answers);
  bool record_names(DelayedName name, RequestId answers);
  void show(const Forecast& forecast, const DelayedName& name);
  void show_name(const DelayedName& name, const link::EntryRef& spot, const MetadataCache::Name& entry,
                 int subdirectories);
  void show_file(const Handle& file, WallTime ctime, const std::function<void(Node&)>& change);
  Task<void> make_durable();

  Parts parts_;
  bool may_delay_;
  OriginHabits habits_;
  NameGrants grants_;
  Lru<RequestId, bool> sent_through_{kRequestsKept};
};

}  // namespace tailorfs
