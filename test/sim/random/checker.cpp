#include "test/sim/random/checker.h"

#include <fmt/format.h>

#include <algorithm>
#include <map>

namespace tailorfs::sim {
namespace {

// By when other clients' later updates go on top of this one. Only a merging model lets them overtake a delayed one.
Instant landed(const SessionTerms& terms, const Update& update) {
  return terms.model == Model::polling && update.may_be_delayed ? update.flushed_at : update.ended;
}

// The promise of each model: whether `look` must reflect an update that another client has had acknowledged.
bool promised(const SessionTerms& terms, const Update& update, const Look& look) {
  switch (terms.model) {
    case Model::close_to_open:
    case Model::whole_file: return update.stable_at < look.opened;
    case Model::polling: return landed(terms, update) < look.began - terms.polling.max_interval;
    case Model::delegation: break;
  }
  return true;
}

// A close that wins whole brings back what its writer opened, so the parts of a file can return to any earlier value.
bool may_go_back(const SessionTerms& terms, const Fact& fact) {
  return terms.model == Model::whole_file && (fact.kind == Fact::Kind::content || fact.kind == Fact::Kind::extent);
}

std::string show(Instant instant) {
  return instant == kNotYet ? "never" : fmt::format("{:.6f}", to_seconds(instant.time_since_epoch()));
}

std::string show(Value value) { return value == kSomething ? "something" : std::to_string(value); }

std::string show(const Fact& fact) {
  switch (fact.kind) {
    case Fact::Kind::content: return fmt::format("the content of cell {} of file {}", fact.index, fact.subject);
    case Fact::Kind::extent: return fmt::format("the existence of cell {} of file {}", fact.index, fact.subject);
    case Fact::Kind::version: return fmt::format("the version of file {}", fact.subject);
    case Fact::Kind::name: return fmt::format("name {} of folder {}", fact.index, fact.subject);
  }
  return {};
}

class Checker {
 public:
  Checker(const History& history, const SessionTerms& terms) : history_(history), terms_(terms) {
    for (const Update& update : history.updates) {
      if (update.outcome == Update::Outcome::refused) continue;
      for (const Effect& effect : update.effects) writers_[effect.fact].push_back({&update, &effect});
    }
  }

  bool allows(const Observation& seen) {
    const std::vector<Writer>& writers = writers_[seen.fact];
    std::optional<Instant> floor;         // Whatever landed before this has been overwritten.
    std::map<size_t, Instant> own_floor;  // So has whatever the same client had ended before this.
    for (const auto& [update, effect] : writers) {
      if (!must_see(*update, seen.look) || may_go_back(terms_, seen.fact)) continue;
      floor = own_floor[update->client] = update->began;  // Updates are in the order of their beginnings.
    }
    if (!floor && seen.value == kNothing) return true;
    return std::ranges::any_of(writers, [&](const Writer& writer) {
      const Update& update = *writer.update;
      return update.began <= seen.look.ended && landed(terms_, update) >= floor &&
             update.ended >= own_floor[update.client] && gives(writer, seen.value);
    });
  }

  std::string explain(const Observation& seen) {
    std::string text = fmt::format(
        "client {} saw {} as {} between {} and {}, after an open at {}. Its updates:", seen.look.client,
        show(seen.fact), show(seen.value), show(seen.look.began), show(seen.look.ended), show(seen.look.opened));
    for (const auto& [update, effect] : writers_[seen.fact]) {
      if (update->began > seen.look.ended) continue;
      text += fmt::format("\n  client {} set {} between {} and {}, stable at {}{}{}{}", update->client,
                          effect->moved_from ? "that of " + show(*effect->moved_from) : show(effect->value),
                          show(update->began), show(update->ended), show(update->stable_at),
                          update->may_be_delayed ? ", flushed by " + show(update->flushed_at) : "",
                          update->outcome == Update::Outcome::unknown ? ", unanswered" : "",
                          must_see(*update, seen.look) ? ", due" : "");
    }
    return text;
  }

 private:
  struct Writer {
    const Update* update;
    const Effect* effect;
  };

  bool may_be_lost(const Update& update, Instant by) const {
    const auto meanwhile = [&](Instant crash) { return crash >= update.began && crash <= by; };
    const auto of_writer = [&](const ClientCrash& crash) {
      return crash.client == update.client && meanwhile(crash.at);
    };
    if (update.stable_at != kNotYet) return false;
    if (update.may_be_delayed && std::ranges::any_of(history_.client_crashes, of_writer)) return true;
    return std::ranges::any_of(history_.origin_crashes, meanwhile);
  }

  bool must_see(const Update& update, const Look& look) const {
    if (update.outcome != Update::Outcome::acknowledged || update.ended >= look.began) return false;
    if (may_be_lost(update, look.ended)) return false;
    return look.authoritative || update.client == look.client || promised(terms_, update, look);
  }

  bool gives(const Writer& writer, Value value) {
    const auto& [update, effect] = writer;
    if (value == kNothing) return effect->value == kNothing && !effect->moved_from;
    if (!effect->moved_from) {
      return effect->value != kNothing &&
             (effect->value == value || effect->value == kSomething || value == kSomething);
    }
    // Renames that overlap in time can form a ring.
    if (std::ranges::count(moves_followed_, effect) > 0) return false;
    moves_followed_.push_back(effect);
    const Look move{update->client, update->began, update->ended, update->began, true};
    const bool was_there = allows({*effect->moved_from, value, move});
    moves_followed_.pop_back();
    return was_there;
  }

  const History& history_;
  const SessionTerms& terms_;
  std::map<Fact, std::vector<Writer>> writers_;
  std::vector<const Effect*> moves_followed_;
};

}  // namespace

std::optional<std::string> find_violation(const History& history, const SessionTerms& terms) {
  Checker checker(history, terms);
  for (const Observation& seen : history.observations) {
    if (!checker.allows(seen)) return checker.explain(seen);
  }
  return std::nullopt;
}

}  // namespace tailorfs::sim
