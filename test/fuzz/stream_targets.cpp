// The layers that cut a byte stream into messages.
#include <cerrno>

#include "common/base/pack.h"
#include "rpc/transport/compression.h"
#include "rpc/transport/message.h"
#include "rpc/transport/record.h"
#include "test/fuzz/input.h"
#include "test/fuzz/targets.h"
#include "test/support/tape.h"

namespace tailorfs::fuzz {
namespace {

using test::Tape;

// RFC 5531's rule, without limits.
std::optional<std::string> take_record(std::string_view& wire) {
  for (std::string record; wire.size() >= 4;) {
    const auto mark = Unpacker(wire).next<uint32_t>();
    const size_t size = mark & INT32_MAX;
    if (size > wire.size() - 4) break;
    record += wire.substr(4, size);
    wire.remove_prefix(4 + size);
    if (mark != size) return record;
  }
  return std::nullopt;
}

void check_envelope(const Bytes& record) {
  const auto message = decode_message(record);
  if (const auto* answer = std::get_if<ReceivedAnswer>(&message))
    check(!refusal_error(answer->refusal).message.empty(), "each refusal has words");
  const auto* call = std::get_if<Call>(&message);
  if (call == nullptr) return;
  const auto again = std::get<Call>(decode_message(flatten(encode_call(call->xid, *call, {call->arguments}))));
  check(again.xid == call->xid && again.procedure == call->procedure && again.credential == call->credential &&
            again.arguments == call->arguments,
        "a call that is passed on stays the same");
}

// Stops at an error, or after `most` bytes.
std::string decompress(sim::VirtualRuntime& runtime, std::string wire, size_t step, size_t room, size_t most) {
  const auto stream =
      compress_stream(runtime, std::make_unique<Tape>(std::move(wire), step), std::make_shared<WireCount>());
  std::string text;
  std::string buffer(room, 0);
  while (text.size() < most) {
    const Result<size_t> size = finish(runtime, stream->read(buffer));
    if (!size) break;
    check(*size > 0 && *size <= room, "a read gives something, and no more than fits");
    text.append(buffer, 0, *size);
  }
  return text;
}

}  // namespace

void records(std::string_view bytes) {
  Input input(bytes);
  const size_t step = 1 + input.byte();
  const std::string wire(input.rest());
  sim::VirtualRuntime runtime(1);
  Tape tape(wire, step);
  uint64_t received = 0;
  RecordReader reader(tape, &received);
  for (std::string_view rest = wire;;) {
    const Result<Bytes> record = finish(runtime, reader.next());
    const std::optional<std::string> expected = take_record(rest);
    if (!record) return check(!expected || record.error().code == EMSGSIZE, "only a limit refuses a whole record");
    check(expected == record->view(), "a record is its fragments");
    check_envelope(*record);
  }
}

void decompression(std::string_view bytes) {
  Input input(bytes);
  const size_t step = 1 + input.byte();
  const size_t room = 1 + 128 * size_t{input.byte()};
  const std::string given(input.rest());
  sim::VirtualRuntime runtime(1);

  const std::string whole = decompress(runtime, given, SIZE_MAX, 64 * KiB, 256 * KiB);
  const std::string split = decompress(runtime, given, step, room, 64 * room);
  check(whole.starts_with(split) || split.starts_with(whole), "the size of reads does not change what is read");

  auto tape = std::make_unique<Tape>();
  const std::string& wire = tape->bytes;
  const auto writer = compress_stream(runtime, std::move(tape), std::make_shared<WireCount>());
  const Payload pieces{Bytes(given), Bytes(split)};
  check(static_cast<bool>(finish(runtime, writer->write(pieces))), "a tape takes every write");
  check(decompress(runtime, wire, 16 * step, room + KiB, SIZE_MAX) == given + split, "what is written is read");
}

}  // namespace tailorfs::fuzz
