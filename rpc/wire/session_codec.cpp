// The calls that keep up a session, from either end.
#include <link1.h>

#include "rpc/wire/extensions.h"
#include "rpc/wire/link_values.h"

namespace tailorfs::link {
namespace {

// A client adds such a period to the time of day.
bool is_period(Duration period) { return period > 0s && period <= Duration::max() / 4; }

void code_greeting(Coder& message, Features& features, uint64_t& start) {
  Extensions extensions(message);
  extensions.code(Extensions::Kind::greeting, 0, [&](Coder& coder) {
    coder.code(&xdr_link_greeting, [&](auto& wire) {
      coder.copy(features.bits, wire.features);
      coder.copy(start, wire.start);
    });
  });
  extensions.finish();
}

}  // namespace

void code(Coder& coder, HelloArgs& hello) {
  coder.code(&xdr_link_hello, [&](auto& wire) {
    coder.copy(hello.client, wire.client);
    coder.copy(hello.writes_back, wire.writes_back);
    coder.copy(hello.peer_address, wire.peer_address.peer_address_len, wire.peer_address.peer_address_val);
  });
  code_greeting(coder, hello.features, hello.start);
}

void code(Coder& coder, HelloReply& reply) {
  code(coder, reply.root);
  coder.code(&xdr_link_terms, [&, &terms = reply.terms](auto& wire) {
    coder.copy_enum(terms.model, wire.model, Model::whole_file);
    copy(coder, terms.polling.interval, wire.poll_interval);
    copy(coder, terms.polling.max_interval, wire.poll_max_interval);
    coder.copy(terms.polling.buffer, wire.poll_buffer);
    copy(coder, terms.delegation.lease, wire.lease);
    copy(coder, terms.delegation.expiry, wire.expiry);
    copy(coder, terms.delegation.renew, wire.renew);
    coder.copy_enum(terms.identity.rule, wire.identity_rule, Identity::Rule::fixed);
    coder.copy(terms.identity.uid, wire.identity_uid);
    coder.copy(terms.identity.gid, wire.identity_gid);
    coder.copy(terms.read_only, wire.read_only);
    coder.require(wire.model > 0 && is_period(terms.polling.interval) && is_period(terms.polling.max_interval));
    const auto& [lease, expiry, renew] = terms.delegation;
    coder.require(is_period(lease) && (expiry == kNever || is_period(expiry)) && is_period(renew));
  });
  uint64_t no_start = 0;
  code_greeting(coder, reply.features, no_start);
}

void code(Coder& coder, GetinvArgs& args) {
  coder.number(args.applied);
  code(coder, args.renewals, kHandlesPerMessage);
}

void code(Coder& coder, GetinvReply& reply) {
  coder.code(&xdr_link_invalidations, [&](auto& wire) {
    coder.copy(reply.timestamp, wire.timestamp);
    coder.copy(reply.force_invalidate, wire.force_invalidate);
    coder.copy(reply.poll_again, wire.poll_again);
  });
  code(coder, reply.files, kHandlesPerMessage);
}

void code(Coder& coder, ReclaimArgs& args) {
  code(coder, args.dirty_files, kMaxDirtyFiles);
  code(coder, args.held_files, kMaxHeldFiles);
}

void code(Coder& coder, RecallArgs& args) {
  code(coder, args.changed, kHandlesPerMessage);
  code(coder, args.removed, kHandlesPerMessage);
}

void code(Coder& coder, FlushArgs& args) {
  code(coder, args.file);
  code(coder, args.wanted);
}

void code(Coder& coder, FlushReply& reply) {
  nfs::code(coder, reply.status);
  code(coder, reply.attributes);
  code(coder, reply.unflushed, kMaxRanges);
}

}  // namespace tailorfs::link
