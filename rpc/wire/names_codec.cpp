// The calls of rpc/link/delayed_names.h.
#include "rpc/wire/link_values.h"

namespace tailorfs::link {
namespace {

void code_outcome(Coder& coder, Status& outcome) { nfs::code(coder, outcome, {{Status::overtaken, Status::not_sync}}); }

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

void code_victim(Coder& coder, NameChange::Victim& victim) {
  code(coder, victim.file);
  coder.number(victim.goes);
  code(coder, victim.state);
}

void code_prior(Coder& coder, NameChange::Prior& prior) {
  coder.number(prior.mode);
  coder.number(prior.uid);
  coder.number(prior.gid);
  code(coder, prior.state);
}

void code_change(Coder& coder, NameChange& change) {
  code_enum<NameChange::Kind::setattr>(coder, change.kind);
  for (uint64_t& word : change.request.words) coder.number(word);
  code_credential(coder, change.credential);
  code(coder, change.file);
  nfs::code(coder, change.from.directory, change.from.name);
  nfs::code(coder, change.to.directory, change.to.name);
  code(coder, change.victim, &code_victim);
  code_enum<FileType::fifo>(coder, change.type);
  nfs::code(coder, change.attributes);
  nfs::code(coder, change.target);
  code(coder, change.prior, &code_prior);
  coder.require(change.kind != NameChange::Kind::create || is_minted(change.file));
}

void code_stamp(Coder& coder, NamesArgs::Stamp& stamp) {
  code(coder, stamp.file);
  code_credential(coder, stamp.credential);
  code(coder, stamp.mtime);
  code(coder, stamp.ctime);
}

}  // namespace

void code(Coder& coder, NamesArgs& args) {
  code(coder, args.changes, kMaxNameChanges, &code_change);
  code(coder, args.stamps, kMaxStamps, &code_stamp);
}

void code(Coder& coder, NamesReply& reply) {
  nfs::code(coder, reply.status);
  code(coder, reply.outcomes, kMaxNameChanges, &code_outcome);
}

void code(Coder& coder, DelegateArgs& args) { code(coder, args.files, kMaxDelegated); }

void code(Coder& coder, DelegateReply& reply) {
  nfs::code(coder, reply.status);
  code(coder, reply.grants, kMaxDelegated, &code_enum<Grant::all>);
}

}  // namespace tailorfs::link
