#pragma once

#include "rpc/delayed_names.h"
#include "rpc/wire/coder.h"

// The messages of rpc/delayed_names.h on the wire, without what every operation's reply carries.
namespace tailorfs::link {

void code(Coder& coder, NamesArgs& args);
void code(Coder& coder, NamesReply& reply);
void code(Coder& coder, DelegateArgs& args);
void code(Coder& coder, DelegateReply& reply);

}  // namespace tailorfs::link
