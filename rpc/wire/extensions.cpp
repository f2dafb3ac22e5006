#include "rpc/wire/extensions.h"

#include <link1.h>

namespace tailorfs::link {

static void copy(Coder& coder, Extensions::Extension& extension, link_extension& wire) {
  copy(coder, extension.kind, wire.kind);
  copy(coder, extension.item, wire.item);
  copy(coder, extension.body, wire.body);
}

Extensions::Extensions(Coder& coder) : coder_(coder) {
  if (!coder.encoding() && !coder.at_end()) coder.code(&xdr_link_extensions, all_);
}

void Extensions::code(Kind kind, uint32_t item, const std::function<void(Coder&)>& members) {
  const auto is_wanted = [&](const Extension& each) { return each.kind == kind && each.item == item; };
  if (coder_.encoding()) {
    Encoder out;
    Coder inner(out);
    members(inner);
    all_.push_back({kind, item, flatten(out.finish())});
  } else if (const auto found = std::ranges::find_if(all_, is_wanted); found != all_.end()) {
    Decoder in(found->body);
    Coder inner(in);
    members(inner);
    coder_.require(inner.ok());
  }
}

void Extensions::finish() {
  if (coder_.encoding()) coder_.code(&xdr_link_extensions, all_);
}

}  // namespace tailorfs::link
