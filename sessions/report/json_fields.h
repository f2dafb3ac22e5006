#pragma once

#include <fmt/format.h>

#include <map>
#include <nlohmann/json.hpp>
#include <optional>
#include <string>
#include <vector>

#include "common/async/runtime.h"
#include "common/net/network.h"
#include "rpc/link/session_terms.h"
#include "sessions/os/text.h"

// One list of a struct's fields serves to write it as JSON and to read it back. The list is a function
//
//   void fields(auto& io, Thing& thing) { io("/link/bytes", thing.bytes); ... }
//
// where `io` is a Writer or a Reader, and each place is a JSON pointer. An empty std::optional is a missing field.
namespace tailorfs::json {

using Value = nlohmann::json;

// How a Duration is written. Without this, it is in whole milliseconds.
struct Fraction {
  Duration unit;
};

// An enum is written as its name, from a list in the order of its values.
struct Names {
  std::span<const std::string_view> all;
};

class Writer {
 public:
  explicit Writer(Value& object) : object_(object) {}

  template <class T>
  void operator()(const std::string& place, T& value, auto... form) {
    write(object_[Value::json_pointer(place)], value, form...);
  }
  template <class T>
  void operator()(const std::string& place, std::optional<T>& value, auto... form) {
    if (value) (*this)(place, *value, form...);
  }
  // For a value that follows from the others, and so is not read back.
  void derived(const std::string& place, auto value) { (*this)(place, value); }

 private:
  static void write(Value& to, Duration& time) { to = time / 1ms; }
  static void write(Value& to, Duration& time, Fraction form) { to = 1.0 * time / form.unit; }
  static void write(Value& to, auto& choice, Names names) { to = names.all[static_cast<size_t>(choice)]; }
  static void write(Value& to, Address& address) { to = address.to_string(); }
  static void write(Value& to, ClientId& id) { to = fmt::format("{:016x}", static_cast<uint64_t>(id)); }
  template <class T>
  static void write(Value& to, std::vector<T>& items) {
    to = Value::array();
    for (T& item : items) write(to.emplace_back(), item);
  }
  template <class T>
  static void write(Value& to, std::map<std::string, T>& members) {
    to = Value::object();
    for (auto& [name, member] : members) write(to[name], member);
  }
  template <class T>
  static void write(Value& to, T& value) {
    if constexpr (std::is_constructible_v<Value, T>) {
      to = value;
    } else {
      Writer members(to);
      fields(members, value);
    }
  }

  Value& object_;
};

// Throws a Value::exception where a field is missing or of another type.
class Reader {
 public:
  explicit Reader(const Value& object) : object_(object) {}

  template <class T>
  void operator()(const std::string& place, T& value, auto... form) {
    read(object_.at(Value::json_pointer(place)), value, form...);
  }
  template <class T>
  void operator()(const std::string& place, std::optional<T>& value, auto... form) {
    if (object_.contains(Value::json_pointer(place))) (*this)(place, value.emplace(), form...);
  }
  void derived(const std::string& /*place*/, const auto& /*value*/) {}

 private:
  static void read(const Value& from, Duration& time, Fraction form = {1ms}) {
    time = std::chrono::round<Duration>(from.get<double>() * form.unit);
  }
  // A name that we do not know stands for the first.
  template <class Enum>
  static void read(const Value& from, Enum& choice, Names names) {
    const auto found = std::ranges::find(names.all, from.get<std::string>());
    choice = static_cast<Enum>(found == names.all.end() ? 0 : found - names.all.begin());
  }
  // The other end of a connection that has just broken has an empty address, which does not parse.
  static void read(const Value& from, Address& address) {
    if (const Result<Address> parsed = Address::parse(from.get<std::string>())) address = *parsed;
  }
  static void read(const Value& from, ClientId& id) {
    id = ClientId{parse_number<uint64_t>(from.get<std::string>(), 16).value_or(0)};
  }
  template <class T>
  static void read(const Value& from, std::vector<T>& items) {
    for (const Value& item : from.get_ref<const Value::array_t&>()) read(item, items.emplace_back());
  }
  template <class T>
  static void read(const Value& from, std::map<std::string, T>& members) {
    for (const auto& [name, member] : from.get_ref<const Value::object_t&>()) read(member, members[name]);
  }
  template <class T>
  static void read(const Value& from, T& value) {
    if constexpr (std::is_constructible_v<Value, T>) {
      from.get_to(value);
    } else {
      Reader members(from);
      fields(members, value);
    }
  }

  const Value& object_;
};

}  // namespace tailorfs::json
