#pragma once

#include <nfs3.h>

#include "rpc/fs/walk.h"
#include "rpc/wire/coder.h"

// NFSv3's basic types, which the link uses too. Every `copy` is in this namespace, where Coder's templates find it.
namespace tailorfs {

// An outcome of our own, and the status of NFSv3 that stands for it in the reply of one procedure.
struct BorrowedStatus {
  Status outcome;
  Status sent;
};

void copy(Coder& coder, Status& status, nfs3_status& wire, std::initializer_list<BorrowedStatus> borrowed = {});
void copy(Coder& coder, Handle& handle, nfs3_handle& wire);
void copy(Coder& coder, WallTime& time, nfs3_time& wire);
void copy(Coder& coder, Device& device, nfs3_device& wire);
void copy(Coder& coder, Attributes& attributes, nfs3_attributes& wire);
void copy(Coder& coder, NewAttributes& changes, nfs3_new_attributes& wire);
void copy(Coder& coder, Wcc::Before& before, nfs3_before& wire);
void copy(Coder& coder, Wcc& wcc, nfs3_wcc& wire);
void copy_place(Coder& coder, Handle& directory, std::string& name, nfs3_place& wire);

void copy(Coder& coder, OneOf<ReadArgs, CommitArgs> auto& args, nfs3_range& wire) {
  copy(coder, args.file, wire.file);
  copy(coder, args.offset, wire.offset);
  copy(coder, args.count, wire.count);
}

}  // namespace tailorfs
