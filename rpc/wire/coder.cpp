#include "rpc/wire/coder.h"

#include <utility>

namespace tailorfs {
namespace {

bool_t put_word(XDR* stream, const long* value) {
  const uint32_t word = htonl(static_cast<uint32_t>(*value));
  static_cast<Encoder*>(stream->x_private)->append({reinterpret_cast<const char*>(&word), sizeof word});
  return TRUE;
}

bool_t put_bytes(XDR* stream, const char* bytes, u_int size) {
  static_cast<Encoder*>(stream->x_private)->append({bytes, size});
  return TRUE;
}

// An XDR stream that grows, which libtirpc's memory stream does not.
constexpr XDR::xdr_ops kAppending{.x_putlong = &put_word, .x_putbytes = &put_bytes};

Coder& coder_of(XDR* stream) { return *reinterpret_cast<Coder*>(stream->x_public); }

}  // namespace

Coder::Coder(Encoder& out) : out_(&out), stream_{.x_op = XDR_ENCODE, .x_ops = &kAppending, .x_private = &out} {
  stream_.x_public = reinterpret_cast<char*>(this);
}

Coder::Coder(Decoder& in) : in_(&in) {
  xdrmem_create(&stream_, const_cast<char*>(in.rest().data()), in.rest().size(), XDR_DECODE);
  stream_.x_public = reinterpret_cast<char*>(this);
}

Coder::~Coder() {
  if (!encoding()) in_->take(xdr_getpos(&stream_));
}

void Coder::require(bool holds) {
  if (holds) return;
  if (encoding()) throw OutOfBounds();
  in_->fail();
}

void Coder::share(Bytes& data, u_int& length, char*& bytes) {
  if (encoding()) {
    length = data.size();
    bytes = const_cast<char*>(data.data());
    if (length > 0) shared_.push_back(&data);
  } else if (length > 0) {
    data = in_->rest().slice(bytes - in_->rest().data(), length);
  }
}

bool Coder::code_opaque(char*& bytes, u_int& length, u_int most) {
  if (xdr_u_int(&stream_, &length) == 0 || length > most) return false;
  if (!encoding()) {
    const size_t start = xdr_getpos(&stream_);
    const size_t end = start + RNDUP(size_t{length});
    bytes = const_cast<char*>(in_->rest().data()) + start;
    return end <= in_->rest().size() && xdr_setpos(&stream_, end) != 0;
  }
  if (attached_ < shared_.size() && shared_[attached_]->data() == bytes && shared_[attached_]->size() == length) {
    out_->attach(*shared_[attached_++]);
  } else {
    out_->append({bytes, length});
    if (length % 4 != 0) out_->append({"\0\0\0", 4 - length % 4});
  }
  return true;
}

bool Coder::code_array(char*& elements, u_int& count, u_int most, u_int size, xdrproc_t routine) {
  if (xdr_u_int(&stream_, &count) == 0 || count > most) return false;
  if (!encoding() && count > 0) elements = allocate(size_t{count} * size);
  return xdr_vector(&stream_, elements, count, size, routine) != 0;
}

// A struct that points to its own type is an element of a list, and that pointer is its last member. So the inner call
// only notes where the pointer is, and the outer one follows it in a loop.
bool Coder::code_pointer(char** pointer, u_int size, xdrproc_t routine) {
  if (routine == followed_.routine) {
    followed_.next = pointer;
    return true;
  }
  const Followed outer = std::exchange(followed_, {routine});
  for (; pointer != nullptr; pointer = std::exchange(followed_.next, nullptr)) {
    bool_t present = *pointer != nullptr ? TRUE : FALSE;
    if (xdr_bool(&stream_, &present) == 0) return false;
    if (present == FALSE) break;
    if (!encoding()) *pointer = allocate(size);
    if (routine(&stream_, *pointer) == 0) return false;
  }
  followed_ = outer;
  return true;
}

// CMakeLists.txt puts these names into rpcgen's routines.
extern "C" bool_t bounded_xdr_bytes(XDR* stream, char** bytes, u_int* length, u_int most) {
  return coder_of(stream).code_opaque(*bytes, *length, most) ? TRUE : FALSE;
}

extern "C" bool_t bounded_xdr_array(XDR* stream, char** first, u_int* count, u_int most, u_int size, xdrproc_t each) {
  return coder_of(stream).code_array(*first, *count, most, size, each) ? TRUE : FALSE;
}

extern "C" bool_t bounded_xdr_pointer(XDR* stream, char** pointer, u_int size, xdrproc_t routine) {
  return coder_of(stream).code_pointer(pointer, size, routine) ? TRUE : FALSE;
}

}  // namespace tailorfs
