#include "rpc/link/link_calls.h"

#include "rpc/transport/record.h"

namespace tailorfs::link {

Result<Payload> encode_within_bounds(const std::function<void(Encoder&)>& write) {
  constexpr size_t kRoomForEnvelope = KiB;
  try {
    Encoder out;
    write(out);
    Payload message = out.finish();
    if (payload_size(message) + kRoomForEnvelope <= kMaxRecord) return message;
    return Error{EMSGSIZE, "a message is too large for one record"};
  } catch (const OutOfBounds& fault) {
    return Error{EMSGSIZE, fault.what()};
  }
}

}  // namespace tailorfs::link
