#pragma once

#include <rpc/xdr.h>

#include <optional>
#include <string>
#include <type_traits>

#include "rpc/fs/types.h"
#include "rpc/transport/xdr.h"  // NOLINT(readability-duplicate-include): ours, and not libtirpc's.

namespace tailorfs {

// Moves values through rpcgen's functions in one direction, so that one description of a message serves both.
// `copy` carries a member between our value and rpcgen's struct, whichever way that is; `code` runs a struct through
// XDR. A struct that is being encoded borrows its strings from our value.
class Coder {
 public:
  explicit Coder(Encoder& out);
  explicit Coder(Decoder& in);
  Coder(const Coder&) = delete;
  ~Coder() { catch_up(); }

  bool encoding() const { return out_ != nullptr; }
  bool ok() const { return encoding() || in_->ok(); }
  // Marks the input as bad unless this holds. A value that cannot be encoded throws OutOfBounds.
  void require(bool holds);
  // Whether the input has been used up.
  bool at_end() { return xdr_getpos(&stream_) == in_->rest().size(); }

  // `fill(wire)` copies the members.
  template <class Wire>
  void code(bool_t (*xdr)(XDR*, Wire*), auto fill) {
    if (!ok()) return;
    Wire wire{};
    if (encoding()) fill(wire);
    require(xdr(&stream_, &wire) != 0);
    if (encoding()) return;
    if (ok()) fill(wire);
    XDR freeing{.x_op = XDR_FREE};
    xdr(&freeing, &wire);
  }

  // A number, an enum or a truth value on its own.
  template <class T>
  void number(T& value) {
    if constexpr (sizeof(T) == 8) {
      code(&xdr_uint64_t, [&](uint64_t& wire) { copy(value, wire); });
    } else {
      code(&xdr_uint32_t, [&](uint32_t& wire) { copy(value, wire); });
    }
  }

  // File data, whose length has been coded already.
  void data(Bytes& bytes, uint32_t length);

  template <class T, class Wire>
    requires std::is_arithmetic_v<Wire>
  void copy(T& value, Wire& wire) {
    if (encoding()) {
      wire = static_cast<Wire>(value);
    } else {
      value = static_cast<T>(wire);
    }
  }

  // An enum whose values run from zero to `last`.
  template <class T>
  void copy_enum(T& value, u_int& wire, T last) {
    copy(value, wire);
    require(wire <= static_cast<u_int>(last));
  }

  // The two members of rpcgen's `opaque<>`.
  void copy(std::string& text, u_int& length, char*& bytes);
  void copy(Handle& handle, u_int& length, char*& bytes);

  // Whether there is a value, which the caller then copies.
  template <class T>
  bool present(std::optional<T>& value, bool_t& wire) {
    if (encoding()) wire = value.has_value();
    if (!encoding() && wire != 0) value = T();
    require(wire == 0 || wire == 1);
    return wire == 1;
  }

  // A list in which a truth value comes before each element. It is as long as the input allows.
  template <class T>
  void list(std::vector<T>& elements, auto code_element) {
    for (size_t i = 0; ok(); ++i) {
      bool more = i < elements.size();
      number(more);
      if (!more || !ok()) return;
      code_element(encoding() ? elements[i] : elements.emplace_back());
    }
  }

 private:
  void catch_up();

  Encoder* out_ = nullptr;
  Decoder* in_ = nullptr;
  XDR stream_{};
};

// Encoding leaves a value as it is, but shares its description with decoding.
template <class T>
T& for_encoding(const T& value) {
  return const_cast<T&>(value);
}

}  // namespace tailorfs
