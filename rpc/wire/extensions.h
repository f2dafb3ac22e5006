#pragma once

#include <functional>

#include "rpc/wire/coder.h"

namespace tailorfs::link {

// The only place where a message of the link may grow: a list after its last fixed member. Each extension carries its
// length, so a reader passes over the kinds that it does not know, and over new members at the end of those that it
// does. The first release reads none of it.
class Extensions {
 public:
  // As link_extension_kind in link1.x.
  enum class Kind : uint32_t { greeting = 1, masked_bits = 2, default_acl = 3 };
  struct Extension {
    Kind kind{};
    uint32_t item = 0;
    Bytes body;
  };

  // `coder` must be past the message's fixed members. When it decodes, this reads the whole list.
  explicit Extensions(Coder& coder);

  // `item` tells apart the extensions of one kind, as by the place of a read in a FETCH. When decoding, `members` is
  // called only if the message has that extension.
  void code(Kind kind, uint32_t item, const std::function<void(Coder&)>& members);
  // Call it last.
  void finish();

 private:
  Coder& coder_;
  std::vector<Extension> all_;
};

}  // namespace tailorfs::link
