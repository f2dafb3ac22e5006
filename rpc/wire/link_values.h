#pragma once

#include "rpc/link/delayed_names.h"
#include "rpc/link/sharing.h"
#include "rpc/link/whole_file.h"
#include "rpc/wire/nfs_values.h"

// The link's messages and their parts on the wire, without what every operation's reply carries.
namespace tailorfs::link {

void copy(Coder& coder, Duration& duration, quad_t& wire);

void code(Coder& coder, WallTime& time);
void code(Coder& coder, Wcc::Before& state);
void code(Coder& coder, DirtyAttributes& state);
void code(Coder& coder, ByteRange& range);
void code(Coder& coder, ReplayArgs::Resize& resize);
void code(Coder& coder, ReplayArgs::Extent& extent);
void code(Coder& coder, ReaddirArgs& args);
void code(Coder& coder, ReadArgs& args);
inline void code(Coder& coder, Handle& handle) { nfs::code(coder, handle); }
inline void code(Coder& coder, uint64_t& number) { coder.number(number); }
// A length, and that much data.
void code(Coder& coder, Bytes& data, size_t most);

template <class T>
void code(Coder& coder, std::optional<T>& value, void (*code_value)(Coder&, T&) = &code) {
  bool present = value.has_value();
  coder.number(present);
  if (present) code_value(coder, coder.encoding() ? *value : value.emplace(T()));
}

template <class T>
void code(Coder& coder, std::vector<T>& elements, size_t most, void (*code_element)(Coder&, T&) = &code) {
  coder.list(elements, [&](T& element) {
    coder.require(elements.size() <= most);
    code_element(coder, element);
  });
}

// In session_codec.cpp.
void code(Coder& coder, HelloArgs& hello);
void code(Coder& coder, HelloReply& reply);
void code(Coder& coder, GetinvArgs& args);
void code(Coder& coder, GetinvReply& reply);
void code(Coder& coder, ReclaimArgs& args);
void code(Coder& coder, RecallArgs& args);
void code(Coder& coder, FlushArgs& args);
void code(Coder& coder, FlushReply& reply);
inline void code(Coder& /*coder*/, GoodbyeArgs& /*nothing*/) {}
inline void code(Coder& /*coder*/, Empty& /*nothing*/) {}

// In content_codec.cpp.
void code(Coder& coder, ReplayArgs& args);
void code(Coder& coder, ReplayReply& reply);
void code(Coder& coder, TreeArgs& args);
void code(Coder& coder, FetchArgs& args);
void code(Coder& coder, StageArgs& args);
void code(Coder& coder, std::same_as<Reply> auto& reply) { nfs::code(coder, reply.status); }
void code(Coder& coder, StoreArgs& args);
void code(Coder& coder, SetattrReply& reply);
void code(Coder& coder, DigestArgs& args);
void code(Coder& coder, SnapshotArgs& args);
void code(Coder& coder, DataReply& reply);

// In sharing_codec.cpp.
void code(Coder& coder, SeekArgs& args);
void code(Coder& coder, BlockArgs& args);
void code(Coder& coder, BlockReply& reply);

// In names_codec.cpp.
void code(Coder& coder, NamesArgs& args);
void code(Coder& coder, NamesReply& reply);
void code(Coder& coder, DelegateArgs& args);
void code(Coder& coder, DelegateReply& reply);

}  // namespace tailorfs::link
