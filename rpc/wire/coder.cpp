#include "rpc/wire/coder.h"

namespace tailorfs {
namespace {

bool_t put_bytes(XDR* stream, const char* bytes, u_int size) {
  static_cast<Encoder*>(stream->x_private)->append({bytes, size});
  return TRUE;
}

bool_t put_word(XDR* stream, const long* value) {
  const uint32_t word = htonl(static_cast<uint32_t>(*value));
  return put_bytes(stream, reinterpret_cast<const char*>(&word), sizeof word);
}

// An XDR stream that grows, which libtirpc's memory stream does not.
constexpr XDR::xdr_ops kAppending{.x_putlong = &put_word, .x_putbytes = &put_bytes};

void open_input(XDR& stream, const Bytes& input) {
  xdrmem_create(&stream, const_cast<char*>(input.data()), input.size(), XDR_DECODE);
}

}  // namespace

Coder::Coder(Encoder& out) : out_(&out), stream_{.x_op = XDR_ENCODE, .x_ops = &kAppending, .x_private = &out} {}

Coder::Coder(Decoder& in) : in_(&in) { open_input(stream_, in.rest()); }

void Coder::require(bool holds) {
  if (holds) return;
  if (encoding()) throw OutOfBounds();
  in_->fail();
}

void Coder::catch_up() {
  if (!encoding()) in_->take(xdr_getpos(&stream_));
}

void Coder::data(Bytes& bytes, uint32_t length) {
  if (encoding()) return out_->attach(bytes);
  catch_up();
  bytes = in_->take(length);
  open_input(stream_, in_->rest());
}

void Coder::copy(std::string& text, u_int& length, char*& bytes) {
  if (encoding()) {
    length = text.size();
    bytes = text.data();
  } else {
    text = std::string_view(bytes, length);
  }
}

void Coder::copy(Handle& handle, u_int& length, char*& bytes) {
  if (encoding()) {
    length = handle.view().size();
    bytes = const_cast<char*>(handle.view().data());
  } else {
    handle = Handle::copy_of({bytes, length});
  }
}

}  // namespace tailorfs
