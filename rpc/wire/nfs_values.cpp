#include "rpc/wire/nfs_values.h"

namespace tailorfs::nfs {
namespace {

void copy(Coder& coder, Device& device, nfs3_device& wire) {
  coder.copy(device.major, wire.major_number);
  coder.copy(device.minor, wire.minor_number);
}

void copy(Coder& coder, Attributes& attributes, nfs3_attributes& wire) {
  coder.copy_enum(attributes.type, wire.type, FileType::fifo);
  coder.require(wire.type != 0);
  coder.copy(attributes.mode, wire.mode);
  if (!coder.encoding()) attributes.mode &= 07777;  // Some servers repeat the type there.
  coder.copy(attributes.links, wire.links);
  coder.copy(attributes.uid, wire.uid);
  coder.copy(attributes.gid, wire.gid);
  coder.copy(attributes.size, wire.size);
  coder.copy(attributes.used, wire.used);
  copy(coder, attributes.device, wire.device);
  coder.copy(attributes.fsid, wire.fsid);
  coder.copy(attributes.file_id, wire.file_id);
  nfs::copy(coder, attributes.atime, wire.atime);
  nfs::copy(coder, attributes.mtime, wire.mtime);
  nfs::copy(coder, attributes.ctime, wire.ctime);
}

void copy(Coder& coder, std::optional<Attributes>& attributes, nfs3_maybe_attributes& wire) {
  if (coder.present(attributes, wire.present)) copy(coder, *attributes, wire.nfs3_maybe_attributes_u.value);
}

void copy(Coder& coder, std::optional<uint32_t>& word, nfs3_maybe_word& wire) {
  if (coder.present(word, wire.present)) coder.copy(*word, wire.nfs3_maybe_word_u.value);
}

void copy(Coder& coder, NewTime& time, nfs3_new_time& wire) {
  coder.copy(time.how, wire.how);
  if (time.how == NewTime::How::given) nfs::copy(coder, time.time, wire.nfs3_new_time_u.value);
}

}  // namespace

void copy(Coder& coder, Handle& handle, nfs3_handle& wire) {
  coder.copy(handle, wire.nfs3_handle_len, wire.nfs3_handle_val);
}

void copy(Coder& coder, std::string& text, nfs3_text& wire) {
  coder.copy(text, wire.nfs3_text_len, wire.nfs3_text_val);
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

void copy(Coder& coder, NewAttributes& changes, nfs3_new_attributes& wire) {
  copy(coder, changes.mode, wire.mode);
  copy(coder, changes.uid, wire.uid);
  copy(coder, changes.gid, wire.gid);
  if (coder.present(changes.size, wire.size.present)) coder.copy(*changes.size, wire.size.nfs3_maybe_size_u.value);
  copy(coder, changes.atime, wire.atime);
  copy(coder, changes.mtime, wire.mtime);
}

void code(Coder& coder, Status& status, std::initializer_list<Borrowed> borrowed) {
  Status sent = is_own(status) ? Status::io : status;
  for (const Borrowed& each : borrowed) {
    if (each.outcome == status) sent = each.sent;
  }
  coder.number(sent);
  if (coder.encoding()) return;
  coder.require(!is_own(sent));
  status = sent;
  for (const Borrowed& each : borrowed) {
    if (each.sent == sent) status = each.outcome;
  }
}

void code(Coder& coder, Handle& handle) {
  coder.code(&xdr_nfs3_handle, [&](auto& wire) { copy(coder, handle, wire); });
}

void code(Coder& coder, std::optional<Handle>& handle) {
  coder.code(&xdr_nfs3_maybe_handle, [&](auto& wire) {
    if (coder.present(handle, wire.present)) copy(coder, *handle, wire.nfs3_maybe_handle_u.value);
  });
}

void code(Coder& coder, std::string& text) {
  coder.code(&xdr_nfs3_text, [&](auto& wire) { copy(coder, text, wire); });
}

void code(Coder& coder, Handle& directory, std::string& name) {
  coder.code(&xdr_nfs3_place, [&](auto& wire) {
    copy(coder, directory, wire.directory);
    copy(coder, name, wire.name);
  });
}

void code(Coder& coder, Device& device) {
  coder.code(&xdr_nfs3_device, [&](auto& wire) { copy(coder, device, wire); });
}

void code(Coder& coder, Attributes& attributes) {
  coder.code(&xdr_nfs3_attributes, [&](auto& wire) { copy(coder, attributes, wire); });
}

void code(Coder& coder, std::optional<Attributes>& attributes) {
  coder.code(&xdr_nfs3_maybe_attributes, [&](auto& wire) { copy(coder, attributes, wire); });
}

void code(Coder& coder, NewAttributes& changes) {
  coder.code(&xdr_nfs3_new_attributes, [&](auto& wire) { copy(coder, changes, wire); });
}

void code(Coder& coder, Wcc& wcc) {
  coder.code(&xdr_nfs3_wcc, [&](auto& wire) {
    if (coder.present(wcc.before, wire.before.present)) {
      nfs3_before& before = wire.before.nfs3_maybe_before_u.value;
      coder.copy(wcc.before->size, before.size);
      copy(coder, wcc.before->mtime, before.mtime);
      copy(coder, wcc.before->ctime, before.ctime);
    }
    copy(coder, wcc.after, wire.after);
  });
}

}  // namespace tailorfs::nfs
