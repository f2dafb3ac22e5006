#include "rpc/wire/names_codec.h"

#include "rpc/wire/nfs_values.h"

namespace tailorfs::link {
namespace {

void code_time(Coder& coder, WallTime& time) {
  int64_t nanoseconds = time.time_since_epoch().count();
  coder.number(nanoseconds);
  if (!coder.encoding()) time = WallTime(Duration(nanoseconds));
}

template <class T>
void code_optional(Coder& coder, std::optional<T>& value, void (*code_value)(Coder&, T&)) {
  bool present = value.has_value();
  coder.number(present);
  if (present) code_value(coder, coder.encoding() ? *value : value.emplace(T()));
}

template <class T>
void code_list(Coder& coder, std::vector<T>& elements, size_t most, void (*code_element)(Coder&, T&)) {
  coder.list(elements, [&](T& element) {
    coder.require(elements.size() <= most);
    code_element(coder, element);
  });
}

template <class T>
void code_number(Coder& coder, T& number) {
  coder.number(number);
}

template <auto kLast>
void code_enum(Coder& coder, decltype(kLast)& value) {
  auto number = static_cast<uint32_t>(value);
  coder.number(number);
  coder.require(number <= static_cast<uint32_t>(kLast));
  if (!coder.encoding()) value = static_cast<decltype(kLast)>(number);
}

void code_credential(Coder& coder, Credential& who) {
  coder.number(who.uid);
  coder.number(who.gid);
  coder.number(who.group_count);
  coder.require(who.group_count <= Credential::kMaxGroups);
  for (size_t i = 0; coder.ok() && i < who.group_count; ++i) coder.number(who.group_slots.at(i));
}

void code_state(Coder& coder, Wcc::Before& state) {
  coder.number(state.size);
  code_time(coder, state.mtime);
  code_time(coder, state.ctime);
  coder.number(state.version);
}

void code_victim(Coder& coder, NameChange::Victim& victim) {
  nfs::code(coder, victim.file);
  coder.number(victim.goes);
  code_state(coder, victim.state);
}

void code_prior(Coder& coder, NameChange::Prior& prior) {
  coder.number(prior.mode);
  coder.number(prior.uid);
  coder.number(prior.gid);
  code_state(coder, prior.state);
}

void code_change(Coder& coder, NameChange& change) {
  code_enum<NameChange::Kind::setattr>(coder, change.kind);
  for (uint64_t& word : change.request.words) coder.number(word);
  code_credential(coder, change.credential);
  nfs::code(coder, change.file);
  nfs::code(coder, change.from.directory, change.from.name);
  nfs::code(coder, change.to.directory, change.to.name);
  code_optional(coder, change.victim, &code_victim);
  code_enum<FileType::fifo>(coder, change.type);
  nfs::code(coder, change.attributes);
  nfs::code(coder, change.target);
  code_optional(coder, change.prior, &code_prior);
  coder.require(change.kind != NameChange::Kind::create || is_minted(change.file));
}

void code_stamp(Coder& coder, NamesArgs::Stamp& stamp) {
  nfs::code(coder, stamp.file);
  code_credential(coder, stamp.credential);
  code_optional(coder, stamp.mtime, &code_time);
  code_time(coder, stamp.ctime);
}

}  // namespace

void code(Coder& coder, NamesArgs& args) {
  code_list(coder, args.changes, kMaxNameChanges, &code_change);
  code_list(coder, args.stamps, kMaxStamps, &code_stamp);
}

void code(Coder& coder, NamesReply& reply) {
  coder.number(reply.status);
  code_list(coder, reply.outcomes, kMaxNameChanges, &code_number<Status>);
}

void code(Coder& coder, DelegateArgs& args) { code_list<Handle>(coder, args.files, kMaxDelegated, &nfs::code); }

void code(Coder& coder, DelegateReply& reply) {
  coder.number(reply.status);
  code_list(coder, reply.grants, kMaxDelegated, &code_enum<Grant::all>);
}

}  // namespace tailorfs::link
