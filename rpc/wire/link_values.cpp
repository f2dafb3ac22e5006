#include "rpc/wire/link_values.h"

#include <link1.h>

namespace tailorfs::link {
namespace {

void copy_time(Coder& coder, WallTime& time, quad_t& wire) {
  Duration since_epoch = time.time_since_epoch();
  copy(coder, since_epoch, wire);
  if (!coder.encoding()) time = WallTime(since_epoch);
}

void code_file_state(Coder& coder, auto& state) {
  coder.code(&xdr_link_file_state, [&](auto& wire) {
    coder.copy(state.size, wire.size);
    copy_time(coder, state.mtime, wire.mtime);
    copy_time(coder, state.ctime, wire.ctime);
    coder.copy(state.version, wire.content);
  });
}

}  // namespace

void copy(Coder& coder, Duration& duration, quad_t& wire) {
  int64_t count = duration.count();
  coder.copy(count, wire);
  if (!coder.encoding()) duration = Duration(count);
}

void code(Coder& coder, WallTime& time) {
  coder.code(&xdr_int64_t, [&](quad_t& wire) { copy_time(coder, time, wire); });
}

void code(Coder& coder, Wcc::Before& state) { code_file_state(coder, state); }

void code(Coder& coder, DirtyAttributes& state) { code_file_state(coder, state); }

void code(Coder& coder, ByteRange& range) {
  coder.code(&xdr_link_range, [&](auto& wire) {
    coder.copy(range.begin, wire.first);
    coder.copy(range.end, wire.past);
    coder.require(wire.first <= wire.past);
  });
}

void code(Coder& coder, ReplayArgs::Resize& resize) {
  coder.code(&xdr_link_resize, [&](auto& wire) {
    coder.copy(resize.cut, wire.cut);
    coder.copy(resize.size, wire.size);
  });
}

void code(Coder& coder, ReplayArgs::Extent& extent) {
  auto length = static_cast<uint32_t>(extent.data.size());
  coder.code(&xdr_link_extent, [&](auto& wire) {
    coder.copy(extent.offset, wire.offset);
    coder.copy(length, wire.length);
    coder.require(length <= kMaxTransfer);
  });
  coder.data(extent.data, length);
}

void code(Coder& coder, ReaddirArgs& args) {
  if (!coder.encoding()) args.plus = true;
  code(coder, args.directory);
  coder.number(args.cookie);
}

void code(Coder& coder, ReadArgs& args) {
  code(coder, args.file);
  coder.number(args.offset);
  coder.number(args.count);
}

void code(Coder& coder, Bytes& data, size_t most) {
  auto length = static_cast<uint32_t>(data.size());
  coder.number(length);
  coder.require(length <= most);
  if (length > 0) coder.data(data, length);
}

}  // namespace tailorfs::link
