#pragma once

#include <nfs3.h>

#include "rpc/fs/operations.h"
#include "rpc/wire/coder.h"

// NFSv3's basic types, as members of rpcgen's structs (`copy`) and on their own (`code`).
namespace tailorfs::nfs {

void copy(Coder& coder, Handle& handle, nfs3_handle& wire);
void copy(Coder& coder, std::string& text, nfs3_text& wire);
void copy(Coder& coder, WallTime& time, nfs3_time& wire);
void copy(Coder& coder, NewAttributes& changes, nfs3_new_attributes& wire);

// An outcome of our own, and the status of NFSv3 that stands for it in the reply of one procedure.
struct Borrowed {
  Status outcome;
  Status sent;
};
void code(Coder& coder, Status& status, std::initializer_list<Borrowed> borrowed = {});
void code(Coder& coder, Handle& handle);
void code(Coder& coder, std::optional<Handle>& handle);
void code(Coder& coder, std::string& text);
void code(Coder& coder, Handle& directory, std::string& name);
void code(Coder& coder, Device& device);
void code(Coder& coder, Attributes& attributes);
void code(Coder& coder, std::optional<Attributes>& attributes);
void code(Coder& coder, NewAttributes& changes);
void code(Coder& coder, Wcc& wcc);

}  // namespace tailorfs::nfs
