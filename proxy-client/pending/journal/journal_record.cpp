#include "proxy-client/pending/journal/journal_record.h"

#include <cerrno>

#include "common/base/hash.h"

namespace tailorfs {

Result<Bytes> RecordData::read() const {
  Bytes data = Bytes::uninitialized(length);
  const Result<size_t> size = segment->file->read(position, data.writable());
  if (!size) return size.error();
  if (*size != length || hash64(data.view()) != checksum) return Error{EBADMSG, segment->name + " is damaged"};
  return data;
}

}  // namespace tailorfs
