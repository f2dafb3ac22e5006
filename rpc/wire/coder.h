#pragma once

#include <rpc/xdr.h>

#include <cstring>
#include <memory_resource>
#include <optional>
#include <string>
#include <type_traits>

#include "rpc/fs/types.h"
#include "rpc/transport/xdr.h"  // NOLINT(readability-duplicate-include): ours, and not libtirpc's.

namespace tailorfs {

// Runs the routines that rpcgen makes from the .x files, in one direction. They alone know the layout of a message.
// Our side is a function `copy(coder, value, wire)` for each type, which carries the members between our value and
// rpcgen's struct, whichever way that is.
//
// Such a struct owns nothing, so it is never freed. Its opaque members point into our value or into the input, and its
// other pointers into the coder.
class Coder {
 public:
  explicit Coder(Encoder& out);
  explicit Coder(Decoder& in);
  Coder(const Coder&) = delete;
  ~Coder();

  bool encoding() const { return out_ != nullptr; }
  bool ok() const { return encoding() || in_->ok(); }
  // Marks the input as bad unless this holds. A value that cannot be encoded throws OutOfBounds.
  void require(bool holds);
  // Whether the input has been used up.
  bool at_end() { return xdr_getpos(&stream_) == in_->rest().size(); }

  // `fill(wire)` copies the members.
  template <class Wire>
  void code_with(bool_t (*routine)(XDR*, Wire*), auto fill) {
    if (!ok()) return;
    Wire wire{};
    if (encoding()) fill(wire);
    require(routine(&stream_, &wire) != 0);
    if (!encoding() && ok()) fill(wire);
  }

  // `more` goes to `copy`, as the bound of a list does.
  template <class Wire>
  void code(bool_t (*routine)(XDR*, Wire*), auto& value, auto... more) {
    code_with(routine, [&](Wire& wire) { copy(*this, value, wire, more...); });
  }

  // A number, an enum or a truth value on its own.
  void number(auto& value) {
    if constexpr (sizeof value == 8) {
      code(&xdr_uint64_t, value);
    } else {
      code(&xdr_uint32_t, value);
    }
  }

  // Zeroed memory that lasts as long as the coder.
  char* allocate(size_t size) {
    return static_cast<char*>(std::memset(memory_.allocate(size, alignof(uint64_t)), 0, size));
  }
  template <class Wire>
  Wire* make() {
    return reinterpret_cast<Wire*>(allocate(sizeof(Wire)));
  }
  // Ties file data to the two members of an opaque, so that neither direction copies it.
  void share(Bytes& data, u_int& length, char*& bytes);

  // rpcgen's routines call these in place of libtirpc's xdr_bytes, xdr_array and xdr_pointer. Those would copy all
  // data, and go one call deeper for each element of a list.
  bool code_opaque(char*& bytes, u_int& length, u_int most);
  bool code_array(char*& elements, u_int& count, u_int most, u_int size, xdrproc_t routine);
  bool code_pointer(char** pointer, u_int size, xdrproc_t routine);

 private:
  // The pointer that is being followed.
  struct Followed {
    xdrproc_t routine = nullptr;
    char** next = nullptr;  // Set if its target is an element of a list.
  };

  Encoder* out_ = nullptr;
  Decoder* in_ = nullptr;
  XDR stream_{};
  Followed followed_;
  std::vector<const Bytes*> shared_;  // What `share` was given for encoding, in order.
  size_t attached_ = 0;               // How many of those have been encoded.
  alignas(uint64_t) std::array<char, 512> first_memory_;
  std::pmr::monotonic_buffer_resource memory_{first_memory_.data(), first_memory_.size()};
};

// Encoding leaves a value as it is, but shares its `copy` with decoding.
template <class T>
T& for_encoding(const T& value) {
  return const_cast<T&>(value);
}

template <class T>
concept Number = std::is_arithmetic_v<T> || std::is_enum_v<T>;

// The input may hold a number that the enum lacks, which C++ must not read as that enum.
u_int number_in(const auto& wire) {
  static_assert(sizeof wire == sizeof(u_int));
  u_int number = 0;
  std::memcpy(&number, &wire, sizeof number);
  return number;
}

template <Number T, Number Wire>
void copy(Coder& coder, T& value, Wire& wire) {
  if constexpr (std::is_enum_v<Wire>) {
    u_int number = number_in(wire);
    copy(coder, value, number);
    std::memcpy(&wire, &number, sizeof wire);
  } else if (coder.encoding()) {
    wire = static_cast<Wire>(value);
  } else {
    value = static_cast<T>(wire);
  }
}

// An enum whose values run from zero to `last`.
template <class T>
void copy_enum(Coder& coder, T& value, auto& wire, T last) {
  copy(coder, value, wire);
  coder.require(number_in(wire) <= static_cast<u_int>(last));
}

template <class Opaque>
void copy(Coder& coder, std::string& text, Opaque& wire) {
  auto& [length, bytes] = wire;
  if (coder.encoding()) {
    wire = {static_cast<u_int>(text.size()), text.data()};
  } else {
    text = std::string_view(bytes, length);
  }
}

template <class Opaque>
void copy(Coder& coder, Bytes& data, Opaque& wire) {
  auto& [length, bytes] = wire;
  coder.share(data, length, bytes);
}

template <class Array>
void copy_groups(Coder& coder, Credential& who, Array& wire) {
  auto& [count, groups] = wire;
  if (coder.encoding()) {
    wire = {who.group_count, who.group_slots.data()};
  } else {
    for (const u_int group : std::span(groups, count)) who.add_group(group);
  }
}

template <class T, class Wire>
void copy(Coder& coder, std::optional<T>& value, Wire*& wire) {
  if (coder.encoding() && value) wire = coder.make<Wire>();
  if (wire == nullptr) return;
  if (!coder.encoding()) value = T();
  copy(coder, *value, *wire);
}

// A list. A node has the members of its element, or one `value`, and then `next`.
template <class T, class Node>
void copy(Coder& coder, std::vector<T>& elements, Node*& first, size_t most = SIZE_MAX) {
  Node** node = &first;
  for (size_t i = 0; coder.ok(); ++i, node = &(*node)->next) {
    if (coder.encoding() && i < elements.size()) *node = coder.make<Node>();
    if (*node == nullptr) return;
    coder.require(i < most);
    T& element = coder.encoding() ? elements[i] : elements.emplace_back();
    if constexpr (requires { first->value; }) {
      copy(coder, element, (*node)->value);
    } else {
      copy(coder, element, **node);
    }
  }
}

}  // namespace tailorfs
