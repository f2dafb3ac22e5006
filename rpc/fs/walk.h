#pragma once

#include <concepts>
#include <type_traits>

#include "rpc/fs/operations.h"

// Generic walks over any operation, for code that treats them all alike.
namespace tailorfs {

template <class T, class... Among>
concept OneOf = (std::same_as<std::remove_const_t<T>, Among> || ...);

// Operations that change a directory.
template <class Args>
concept NamespaceChange = OneOf<Args, CreateArgs, RemoveArgs, RenameArgs, LinkArgs>;
// Operations that must not happen twice.
template <class Args>
concept NotIdempotent = NamespaceChange<Args> || OneOf<Args, SetattrArgs>;
template <class Args>
concept Change = NotIdempotent<Args> || OneOf<Args, WriteArgs>;

// Calls `visit(handle)` for each handle among the arguments.
template <class Args>
void for_each_handle(Args& args, auto visit) {
  if constexpr (requires { args.file; }) visit(args.file);
  if constexpr (requires { args.directory; }) visit(args.directory);
  if constexpr (requires { args.from_directory; }) {
    visit(args.from_directory);
    visit(args.to_directory);
  }
}

// Calls `visit(directory, name)` for each name among the arguments.
template <class Args>
void for_each_name(Args& args, auto visit) {
  if constexpr (requires { args.name; }) visit(args.directory, args.name);
  if constexpr (requires { args.from_name; }) {
    visit(args.from_directory, args.from_name);
    visit(args.to_directory, args.to_name);
  }
}

// Calls `visit(handle, wcc)` for each file or directory whose change the reply describes.
template <class Args, class R>
void for_each_wcc(const Args& args, R& reply, auto visit) {
  if constexpr (requires { reply.wcc; }) visit(args.file, reply.wcc);
  if constexpr (requires { reply.directory_wcc; }) visit(args.directory, reply.directory_wcc);
  if constexpr (requires { reply.from_wcc; }) {
    visit(args.from_directory, reply.from_wcc);
    visit(args.to_directory, reply.to_wcc);
  }
}

// Calls `visit(handle, attributes)` for each set of attributes in the reply that is not part of a Wcc.
template <class Args, class R>
void for_each_plain_attributes(const Args& args, R& reply, auto visit) {
  const auto offer = [&](const Handle& handle, auto& attributes) {
    if (attributes) visit(handle, *attributes);
  };
  if constexpr (OneOf<Args, LookupArgs>) {
    offer(args.directory, reply.directory_attributes);
    offer(reply.file, reply.attributes);
  } else if constexpr (OneOf<Args, CreateArgs>) {
    if (reply.file) offer(*reply.file, reply.attributes);
  } else if constexpr (OneOf<Args, ReaddirArgs>) {
    offer(args.directory, reply.attributes);
    for (auto& entry : reply.entries) {
      if (entry.file) offer(*entry.file, entry.attributes);
    }
  } else if constexpr (requires { reply.attributes; }) {
    offer(args.file, reply.attributes);
  }
  for (auto& effect : reply.side_effects) offer(effect.file, effect.attributes);
}

// Calls `visit(handle, attributes)` for every set of attributes in the reply.
template <class Args, class R>
void for_each_attributes(const Args& args, R& reply, auto visit) {
  for_each_wcc(args, reply, [&](const Handle& handle, auto& wcc) {
    if (wcc.after) visit(handle, *wcc.after);
  });
  for_each_plain_attributes(args, reply, visit);
}

}  // namespace tailorfs
