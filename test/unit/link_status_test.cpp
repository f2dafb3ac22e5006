#include "rpc/link/delayed_names.h"
#include "rpc/link/link_codec.h"
#include "rpc/link/whole_file.h"
#include "test/support/catch.h"

namespace tailorfs {
namespace {

uint32_t word_at(const Bytes& message, size_t index) {
  uint32_t word = 0;
  for (const char byte : message.view().substr(4 * index, 4)) word = word << 8 | static_cast<uint8_t>(byte);
  return word;
}

// The number that is sent for `status`, and what the other end makes of it.
template <class Args>
std::pair<uint32_t, Status> across_link(Status status) {
  Encoder out;
  link::encode_reply(out, Args(), failure<typename Args::Reply>(status));
  const Bytes message = flatten(out.finish());
  Decoder in(message);
  const Status received = link::decode_reply(in, Args()).status;
  REQUIRE(in.ok());
  return {word_at(message, 0), received};
}

TEST_CASE("the outcomes of REPLAY, STORE and NAMES cross the link under their released numbers") {
  CHECK(across_link<link::ReplayArgs>(Status::overtaken) == std::pair(10002U, Status::overtaken));
  CHECK(across_link<link::StoreArgs>(Status::overtaken) == std::pair(17U, Status::overtaken));
  CHECK(across_link<link::StoreArgs>(Status::base_gone) == std::pair(10002U, Status::base_gone));
  CHECK(across_link<link::StoreArgs>(Status::staging_gone) == std::pair(10003U, Status::staging_gone));
  CHECK(across_link<SetattrArgs>(Status::not_sync) == std::pair(10002U, Status::not_sync));
  // The first release stored outcomes under the borrowed numbers, and a resend is answered from those.
  CHECK(across_link<link::StoreArgs>(Status::exists) == std::pair(17U, Status::overtaken));

  Encoder out;
  link::encode_reply(out, link::NamesArgs(), {{}, {Status::overtaken, Status::not_sync, Status::exists}});
  const Bytes message = flatten(out.finish());
  CHECK(word_at(message, 2) == 10002);
  Decoder in(message);
  CHECK(link::decode_reply(in, link::NamesArgs()).outcomes ==
        std::vector{Status::overtaken, Status::overtaken, Status::exists});
}

TEST_CASE("an NFS client gets NFS3ERR_IO for any outcome that NFSv3 lacks") {
  const Status own = GENERATE(Status::interrupted, Status::timed_out, Status::overtaken, Status::base_gone,
                              Status::staging_gone, Status::version_changed, Status::copy_unreadable);
  Encoder out;
  nfs::encode_reply(out, SetattrArgs(), failure<SetattrReply>(own));
  CHECK(word_at(flatten(out.finish()), 0) == 5);
}

}  // namespace
}  // namespace tailorfs
