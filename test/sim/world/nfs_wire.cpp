#include "test/sim/world/nfs_wire.h"

#include "rpc/transport/record.h"

namespace tailorfs::sim {

Task<Bytes> exchange_record(Network& network, Address server, Payload call) {
  const Result<std::unique_ptr<Stream>> stream = co_await network.connect(server, SourcePort::any);
  call.insert(call.begin(), record_mark(payload_size(call)));
  const Result<void> sent = co_await (*stream)->write(call);
  check(bool(sent), "the NFS front takes a call");
  uint64_t received = 0;
  RecordReader reader(**stream, &received);
  const Result<Bytes> record = co_await reader.next();
  const auto answer = std::get<ReceivedAnswer>(decode_message(*record));
  check(answer.refusal == Refusal::none, "the NFS front refuses no call");
  co_return answer.results;
}

}  // namespace tailorfs::sim
