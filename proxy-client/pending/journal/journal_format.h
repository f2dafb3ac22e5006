#pragma once

#include "proxy-client/pending/journal/journal_record.h"

// A segment is a row of frames: a mark, the size and checksum of a packed JournalRecord, that record, and its data.
namespace tailorfs::journal_format {

constexpr std::string_view kFolder = "journal";

std::string segment_name(uint64_t first_sequence);
// The first sequence number of each segment on the disk, in order.
Result<std::vector<uint64_t>> list_segments(Disk& disk);

// All of a frame but its data. It is valid only at that position of that segment, so no file content can pose as one.
std::string frame_head(const JournalRecord& record, std::string_view segment, uint64_t position);

struct Frame {
  JournalRecord record;
  uint64_t data_position = 0;
  bool data_intact = false;
};
// Every frame whose head is intact, or EPROTO if one of those cannot be read. It blocks, so call it on a worker.
Result<std::vector<Frame>> read_frames(const RecordData::Source& segment);

}  // namespace tailorfs::journal_format
