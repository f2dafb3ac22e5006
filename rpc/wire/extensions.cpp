#include "rpc/wire/extensions.h"

#include <link1.h>

namespace tailorfs::link {
namespace {

bool code_more(Coder& coder, bool more) {
  coder.number(more);
  return more && coder.ok();
}

void code_extension(Coder& coder, Extensions::Kind& kind, uint32_t& item, Bytes& body) {
  auto length = static_cast<uint32_t>(body.size());
  coder.code(&xdr_link_extension, [&](auto& wire) {
    coder.copy(kind, wire.kind);
    coder.copy(item, wire.item);
    coder.copy(length, wire.length);
  });
  coder.data(body, length);
}

}  // namespace

Extensions::Extensions(Coder& coder) : coder_(coder) {
  if (coder.encoding() || coder.at_end()) return;
  while (code_more(coder, false)) {
    Kind kind{};
    uint32_t item = 0;
    Bytes body;
    code_extension(coder, kind, item, body);
    received_.try_emplace({kind, item}, std::move(body));
  }
}

void Extensions::code(Kind kind, uint32_t item, const std::function<void(Coder&)>& members) {
  if (coder_.encoding()) {
    Encoder out;
    Coder inner(out);
    members(inner);
    Bytes body = flatten(out.finish());
    code_more(coder_, true);
    code_extension(coder_, kind, item, body);
  } else if (const auto found = received_.find({kind, item}); found != received_.end()) {
    Decoder in(found->second);
    Coder inner(in);
    members(inner);
    coder_.require(inner.ok());
  }
}

void Extensions::finish() {
  if (coder_.encoding()) code_more(coder_, false);
}

}  // namespace tailorfs::link
