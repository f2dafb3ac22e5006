// Recovery from a journal. No fuzzer would find a checksum, so the input says which frames get a right one.
#include "common/base/hash.h"
#include "common/base/pack.h"
#include "proxy-client/pending/copies/unstable_writes.h"
#include "proxy-client/pending/journal/journal_format.h"
#include "proxy-client/pending/unsent_work.h"
#include "rpc/link/link_codec.h"
#include "rpc/transport/message.h"
#include "test/fuzz/input.h"
#include "test/fuzz/targets.h"
#include "test/sim/world/memory_disk.h"

namespace tailorfs::fuzz {
namespace {

// The bits of the byte that starts each step.
constexpr uint8_t kNewSegment = 1, kNoFrame = 2, kOwnSequence = 4, kOwnLength = 8, kOwnChecksum = 16;

// What `bytes` give, as if zeros followed them.
template <class T>
T padded(std::string_view bytes) {
  return Unpacker(std::string(bytes) + std::string(KiB, 0)).next<T>();
}

void write_segments(Disk& disk, Input input) {
  uint64_t sequence = 0;
  for (std::string name = journal_format::segment_name(1); !input.rest().empty();) {
    const uint8_t step = input.byte();
    if ((step & kNewSegment) != 0) name = journal_format::segment_name(sequence + 1);
    const std::shared_ptr<File> file = *disk.open_file(name, Disk::Open::or_create);
    auto record = padded<JournalRecord>(input.part(1));
    std::string frame(input.part(1));
    if ((step & kNoFrame) == 0) {
      if (record.kind == JournalRecord::Kind::name && step < 128) frame = pack(padded<DelayedName>(frame));
      if ((step & kOwnSequence) == 0) record.sequence = sequence + 1;
      if ((step & kOwnLength) == 0) record.length = frame.size();
      if ((step & kOwnChecksum) == 0) record.checksum = hash64(frame);
      sequence = record.sequence;
      frame.insert(0, journal_format::frame_head(record, name, *file->size()));
    }
    check(static_cast<bool>(file->write(*file->size(), frame)), "the disk takes every write");
  }
}

void check_sendable(const DirtyFile& file) {
  encode_call(1, {.credential = file.writer()}, {});
  uint64_t bytes = 0;
  uint64_t end = 0;
  const std::vector<Piece> pieces = file.extents().pieces(ByteRange::everything());
  for (const Piece& piece : pieces) {
    check(piece.offset >= end && piece.length <= JournalRecord::kMaxWrite, "pieces are small, in order and apart");
    end = piece.range().end;
    bytes += piece.length;
    check(piece.place.length <= MiB, "no record asks for much memory");
  }
  check(bytes == file.extents().bytes(), "every dirty byte is in a piece");
  std::ignore = read_pieces(pieces);
}

// Recovers, and then drops all as if it had been sent.
void recover_from(sim::VirtualRuntime& runtime, Disk& disk) {
  const Result<std::unique_ptr<UnsentWork>> work = UnsentWork::recover(runtime, disk, MiB);
  if (!work) return;
  for (const auto& [handle, file] : (*work)->dirty().all()) check_sendable(*file);
  const UnstableWrites unstable(runtime, (*work)->journal().notes());

  NameLog& names = (*work)->names();
  std::vector<uint64_t> orders;
  for (const auto& [order, entry] : names.entries()) {
    const link::NamesArgs args{{entry.change}, {names.files().at(entry.change.file).stamp}};
    encoded([&](Encoder& out) { link::encode_args(out, args); });
    orders.push_back(order);
  }
  names.retire(orders);
  check(names.files().empty(), "no file is held once its changes have gone");
}

}  // namespace

void journal(std::string_view bytes) {
  sim::VirtualRuntime runtime(1);
  sim::MemoryDisk disk(runtime);
  check(static_cast<bool>(JournalHead(disk).write({})), "the disk takes every write");
  write_segments(disk, Input(bytes));
  recover_from(runtime, disk);
  recover_from(runtime, disk);  // What the first has cut off or added must be readable too.
}

}  // namespace tailorfs::fuzz
