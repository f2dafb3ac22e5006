#include "rpc/wire/nfs_values.h"

namespace tailorfs {

void copy(Coder& coder, Status& status, nfs3_status& wire, std::initializer_list<BorrowedStatus> borrowed) {
  Status sent = is_own(status) ? Status::io : status;
  for (const BorrowedStatus& each : borrowed) {
    if (each.outcome == status) sent = each.sent;
  }
  copy<Status, nfs3_status>(coder, sent, wire);
  if (coder.encoding()) return;
  coder.require(!is_own(sent));
  status = sent;
  for (const BorrowedStatus& each : borrowed) {
    if (each.sent == sent) status = each.outcome;
  }
}

void copy(Coder& coder, Handle& handle, nfs3_handle& wire) {
  if (coder.encoding()) {
    wire = {static_cast<u_int>(handle.view().size()), const_cast<char*>(handle.view().data())};
  } else {
    handle = Handle::copy_of({wire.nfs3_handle_val, wire.nfs3_handle_len});
  }
}

void copy(Coder& coder, WallTime& time, nfs3_time& wire) {
  if (coder.encoding()) {
    constexpr Duration kLatest = std::chrono::seconds(UINT32_MAX) + 1s - 1ns;
    const Duration since_epoch = std::clamp(time.time_since_epoch(), Duration(), kLatest);
    wire = {static_cast<u_int>(since_epoch / 1s), static_cast<u_int>((since_epoch % 1s).count())};
  } else {
    time = WallTime(std::chrono::seconds(wire.seconds) + Duration(wire.nanoseconds));
  }
}

void copy(Coder& coder, Device& device, nfs3_device& wire) {
  copy(coder, device.major, wire.major_number);
  copy(coder, device.minor, wire.minor_number);
}

void copy(Coder& coder, Attributes& attributes, nfs3_attributes& wire) {
  copy_enum(coder, attributes.type, wire.type, FileType::fifo);
  coder.require(attributes.type >= FileType::regular);
  copy(coder, attributes.mode, wire.mode);
  if (!coder.encoding()) attributes.mode &= 07777;  // Some servers repeat the type there.
  copy(coder, attributes.links, wire.links);
  copy(coder, attributes.uid, wire.uid);
  copy(coder, attributes.gid, wire.gid);
  copy(coder, attributes.size, wire.size);
  copy(coder, attributes.used, wire.used);
  copy(coder, attributes.device, wire.device);
  copy(coder, attributes.fsid, wire.fsid);
  copy(coder, attributes.file_id, wire.file_id);
  copy(coder, attributes.atime, wire.atime);
  copy(coder, attributes.mtime, wire.mtime);
  copy(coder, attributes.ctime, wire.ctime);
}

static void copy(Coder& coder, NewTime& time, nfs3_new_time& wire) {
  copy(coder, time.how, wire.how);
  if (time.how == NewTime::How::given) copy(coder, time.time, wire.nfs3_new_time_u.time);
}

void copy(Coder& coder, NewAttributes& changes, nfs3_new_attributes& wire) {
  copy(coder, changes.mode, wire.mode);
  copy(coder, changes.uid, wire.uid);
  copy(coder, changes.gid, wire.gid);
  copy(coder, changes.size, wire.size);
  copy(coder, changes.atime, wire.atime);
  copy(coder, changes.mtime, wire.mtime);
}

void copy(Coder& coder, Wcc::Before& before, nfs3_before& wire) {
  copy(coder, before.size, wire.size);
  copy(coder, before.mtime, wire.mtime);
  copy(coder, before.ctime, wire.ctime);
}

void copy(Coder& coder, Wcc& wcc, nfs3_wcc& wire) {
  copy(coder, wcc.before, wire.before);
  copy(coder, wcc.after, wire.after);
}

void copy_place(Coder& coder, Handle& directory, std::string& name, nfs3_place& wire) {
  copy(coder, directory, wire.directory);
  copy(coder, name, wire.name);
}

}  // namespace tailorfs
