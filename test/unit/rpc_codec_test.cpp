#include "common/base/pack.h"
#include "rpc/nfs/nfs_codec.h"
#include "rpc/transport/message.h"
#include "test/support/catch.h"

// Each message is compared with bytes that are laid out here by hand, from RFC 1813 and RFC 5531. A round trip alone
// would prove little, because one description serves both directions.
namespace tailorfs::test {
namespace {

using Wire = std::string;

Wire words(auto... values) { return pack(static_cast<uint32_t>(values)...); }
Wire hypers(auto... values) { return pack(static_cast<uint64_t>(values)...); }
Wire opaque(const std::string& text) { return pack(text) + Wire((4 - text.size() % 4) % 4, '\0'); }

const Handle kFile = Handle::copy_of("file!");
const Handle kFolder = Handle::copy_of(std::string(64, 'd'));
const Wire kFileWire = opaque("file!");
const Wire kFolderWire = opaque(std::string(64, 'd'));
const Wire kPlaceWire = kFolderWire + opaque("name");

const Attributes kAttributes{
    FileType::symlink,       0751, 2, 3, 4, 5ULL << 32, 6, {7, 8}, 9, 10, WallTime(11s + 12ns), WallTime(13s),
    WallTime(4'000'000'000s)};
const Wire kAttributesWire = words(5, 0751, 2, 3, 4) + hypers(5ULL << 32, 6) + words(7, 8) + hypers(9, 10) +
                             words(11, 12, 13, 0, 4'000'000'000, 0);
const Wire kPresent = words(1) + kAttributesWire;
const Wcc kWcc{Wcc::Before{1, WallTime(2s), WallTime(3s)}, kAttributes};
const Wire kWccWire = words(1) + hypers(1) + words(2, 0, 3, 0) + kPresent;
const NewAttributes kChanges{0644, {}, 2, 3, {NewTime::How::server_time}, {NewTime::How::given, WallTime(4s)}};
const Wire kChangesWire = words(1, 0644, 0, 1, 2, 1) + hypers(3) + words(1, 2, 4, 0);

std::string hex(const Payload& payload) { return to_hex(flatten(payload).view()); }

bool decodes(uint32_t procedure, const Wire& wire) {
  Decoder in{Bytes(wire)};
  return nfs::decode_args(in, procedure).has_value();
}

template <class Args>
void check_args(uint32_t procedure, const Args& args, const Wire& wire) {
  CAPTURE(procedure);
  Decoder in{Bytes(wire)};
  const Args decoded = std::get<Args>(nfs::decode_args(in, procedure).value());
  CHECK(in.rest().empty());
  for (const Args& each : {args, decoded}) {
    Encoder out;
    nfs::encode_args(out, each);
    CHECK(hex(out.finish()) == to_hex(wire));
    CHECK(nfs::procedure_of(each) == procedure);
  }
  for (size_t size = 0; size < wire.size(); ++size) REQUIRE(!decodes(procedure, wire.substr(0, size)));
}

template <class Args>
bool reply_decodes(const Args& args, const Wire& wire) {
  Decoder in{Bytes(wire)};
  std::ignore = nfs::decode_reply(in, args);
  return in.ok();
}

template <class Args>
void check_reply(const Args& args, const typename Args::Reply& reply, const Wire& wire) {
  CAPTURE(nfs::procedure_of(args), reply.ok());
  Decoder in{Bytes(wire)};
  const auto decoded = nfs::decode_reply(in, args);
  CHECK((in.ok() && in.rest().empty()));
  for (const auto& each : {reply, decoded}) {
    Encoder out;
    nfs::encode_reply(out, args, each);
    CHECK(hex(out.finish()) == to_hex(wire));
  }
  for (size_t size = 0; size < wire.size(); ++size) REQUIRE(!reply_decodes(args, wire.substr(0, size)));
}

// A failure has `absent` optional parts after its status.
template <class Args>
void check_replies(const Args& args, const typename Args::Reply& success, const Wire& wire, size_t absent) {
  check_reply(args, success, words(0) + wire);
  check_reply(args, failure<typename Args::Reply>(Status::stale), words(70) + Wire(4 * absent, '\0'));
}

TEST_CASE("The arguments of every NFS procedure have the RFC's bytes, and no prefix of them decodes") {
  check_args(1, GetattrArgs{kFile}, kFileWire);
  check_args(2, SetattrArgs{kFile, kChanges, WallTime(5s)}, kFileWire + kChangesWire + words(1, 5, 0));
  check_args(3, LookupArgs{kFolder, "name"}, kPlaceWire);
  check_args(4, AccessArgs{kFile, 5}, kFileWire + words(5));
  check_args(5, ReadlinkArgs{kFile}, kFileWire);
  check_args(6, ReadArgs{kFile, 1, 2}, kFileWire + hypers(1) + words(2));
  check_args(7, WriteArgs{kFile, 1, Stability::file_sync, Bytes("abc")},
             kFileWire + hypers(1) + words(3, 2) + opaque("abc"));
  check_args(8, CreateArgs{kFolder, "name", FileType::regular, kChanges}, kPlaceWire + words(1) + kChangesWire);
  check_args(8, CreateArgs{kFolder, "name", FileType::regular, {}, CreateMode::exclusive, Verifier{7}},
             kPlaceWire + words(2) + hypers(7));
  check_args(9, CreateArgs{kFolder, "name", FileType::directory, kChanges}, kPlaceWire + kChangesWire);
  check_args(10, CreateArgs{kFolder, "name", FileType::symlink, kChanges, {}, {}, "to"},
             kPlaceWire + kChangesWire + opaque("to"));
  check_args(11, CreateArgs{kFolder, "name", FileType::fifo, kChanges}, kPlaceWire + words(7) + kChangesWire);
  check_args(11, CreateArgs{kFolder, "name", FileType::block_device, kChanges, {}, {}, "", {8, 9}},
             kPlaceWire + words(3) + kChangesWire + words(8, 9));
  check_args(12, RemoveArgs{kFolder, "name", false}, kPlaceWire);
  check_args(13, RemoveArgs{kFolder, "name", true}, kPlaceWire);
  check_args(14, RenameArgs{kFolder, "name", kFile, ""}, kPlaceWire + kFileWire + opaque(""));
  check_args(15, LinkArgs{kFile, kFolder, "name"}, kFileWire + kPlaceWire);
  check_args(16, ReaddirArgs{kFolder, 1, Verifier{2}, 3, false}, kFolderWire + hypers(1, 2) + words(3));
  check_args(17, ReaddirArgs{kFolder, 1, Verifier{2}, 3, true}, kFolderWire + hypers(1, 2) + words(3, 3));
  check_args(18, FsstatArgs{kFile}, kFileWire);
  check_args(19, FsinfoArgs{kFile}, kFileWire);
  check_args(20, PathconfArgs{kFile}, kFileWire);
  check_args(21, CommitArgs{kFile, 1, 2}, kFileWire + hypers(1) + words(2));
}

TEST_CASE("The replies of every NFS procedure have the RFC's bytes, and no prefix of them decodes") {
  const FileReply file{{}, kAttributes};
  check_replies(GetattrArgs{}, file, kAttributesWire, 0);
  check_replies(SetattrArgs{}, {{}, kWcc}, kWccWire, 2);
  check_replies(LookupArgs{}, {{}, kFile, kAttributes, {}}, kFileWire + kPresent + words(0), 1);
  check_replies(AccessArgs{}, {file, 5}, kPresent + words(5), 1);
  check_replies(ReadlinkArgs{}, {file, "to"}, kPresent + opaque("to"), 1);
  check_replies(ReadArgs{}, {file, Bytes("abc"), true}, kPresent + words(3, 1) + opaque("abc"), 1);
  check_replies(WriteArgs{.data = Bytes("abc")}, {{}, kWcc, 3, Stability::data_sync, Verifier{7}},
                kWccWire + words(3, 1) + hypers(7), 2);
  check_replies(CreateArgs{}, {{}, kFile, kAttributes, kWcc}, words(1) + kFileWire + kPresent + kWccWire, 2);
  check_replies(RemoveArgs{}, {{}, kWcc}, kWccWire, 2);
  check_replies(RenameArgs{}, {{}, kWcc, {}}, kWccWire + words(0, 0), 4);
  check_replies(LinkArgs{}, {file, kWcc}, kPresent + kWccWire, 3);
  check_replies(FsstatArgs{}, {file, 1, 2, 3, 4, 5, 6}, kPresent + hypers(1, 2, 3, 4, 5, 6) + words(0), 1);
  check_replies(FsinfoArgs{}, {file, 1, 2, 3, 4, 5, 6, WallTime(7ns), 8},
                kPresent + words(1, 2, 4096, 3, 4, 4096, 5) + hypers(6) + words(0, 7, 8), 1);
  check_replies(PathconfArgs{}, {file, 9, 8, true, false, false, true}, kPresent + words(9, 8, 1, 0, 0, 1), 1);
  check_replies(CommitArgs{}, {{}, kWcc, Verifier{7}}, kWccWire + hypers(7), 2);

  const ReaddirReply listing{file, Verifier{7}, {{"a", 1, 2, kFile, kAttributes}, {"b", 3, 4}}, true};
  const Wire first = kPresent + hypers(7) + words(1) + hypers(1) + opaque("a") + hypers(2);
  const Wire second = words(1) + hypers(3) + opaque("b") + hypers(4);
  check_replies(ReaddirArgs{}, listing, first + second + words(0, 1), 1);
  check_replies(ReaddirArgs{.plus = true}, listing,
                first + kPresent + words(1) + kFileWire + second + words(0, 0, 0, 1), 1);
}

TEST_CASE("NFS messages that are out of bounds do not decode") {
  const auto write = [](size_t count, uint32_t stability, size_t size) {
    return decodes(7, kFileWire + hypers(0) + words(count, stability) + opaque(std::string(size, 'x')));
  };
  CHECK(write(kMaxTransfer, 2, kMaxTransfer));
  CHECK(!write(kMaxTransfer + 1, 2, kMaxTransfer + 1));
  CHECK(!write(4, 2, 8));
  CHECK(!write(4, 3, 4));
  CHECK(!decodes(1, opaque(std::string(65, 'x'))));
  CHECK(!decodes(3, kFileWire + opaque(std::string(4097, 'x'))));
  CHECK(!decodes(3, kFileWire + words(UINT32_MAX)));
  CHECK(!decodes(8, kPlaceWire + words(3) + kChangesWire));
  CHECK(!decodes(22, kFileWire));
  CHECK(!reply_decodes(GetattrArgs{}, words(0, 8) + kAttributesWire.substr(4)));
  CHECK(!reply_decodes(GetattrArgs{}, words(Status::interrupted)));
  CHECK(!reply_decodes(ReadArgs{}, words(0, 0, UINT32_MAX, 0, UINT32_MAX)));
  CHECK(!reply_decodes(WriteArgs{.data = Bytes("abc")}, words(0, 0, 0, 4, 0) + hypers(0)));
}

TEST_CASE("A time that NFSv3 cannot carry becomes the nearest that it can") {
  const auto check_mtime = [](WallTime mtime, const Wire& wire) {
    Encoder out;
    nfs::encode_args(out, SetattrArgs{kFile, {.mtime = {NewTime::How::given, mtime}}});
    CHECK(hex(out.finish()) == to_hex(kFileWire + words(0, 0, 0, 0, 0, 2) + wire + words(0)));
  };
  check_mtime(WallTime(-1h), words(0, 0));
  check_mtime(WallTime(5'000'000'000s), words(UINT32_MAX, 999'999'999));
}

TEST_CASE("MKNOD of a type that it cannot make decodes to no type") {
  for (const uint32_t type : {0, 1, 2, 5, 8, 263}) {
    Decoder in{Bytes(kPlaceWire + words(type))};
    CHECK(std::get<CreateArgs>(nfs::decode_args(in, 11).value()).type == FileType{});
  }
}

TEST_CASE("An RPC call carries its credential, and a bad one is refused") {
  const auto wire = [](uint32_t version, uint32_t flavor, const Wire& groups) {
    return words(9, 0, version, 100003, 3, 1, flavor) + opaque(words(0) + opaque("tailorfs") + words(5, 6) + groups) +
           words(0, 0);
  };
  Credential user{.uid = 5, .gid = 6};
  user.add_group(7);
  const Wire good = wire(2, 1, words(1, 7));
  CHECK(hex(encode_call(9, {100003, 3, 1, user}, {Bytes("args")})) == to_hex(good + "args"));
  const Call call = std::get<Call>(decode_message(Bytes(good + "args")));
  CHECK((call.xid == 9 && call.procedure == 1 && call.credential == user && call.arguments.view() == "args"));
  for (size_t size = 0; size < good.size(); ++size) {
    REQUIRE(std::holds_alternative<NotRpc>(decode_message(Bytes(good.substr(0, size)))));
  }

  const auto refusal = [](const Wire& message) {
    return std::get<RefusedCall>(decode_message(Bytes(message))).refusal;
  };
  CHECK(refusal(wire(3, 1, words(0))) == Refusal::wrong_rpc_version);
  CHECK(refusal(wire(2, 6, words(0))) == Refusal::bad_credential);
  CHECK(refusal(wire(2, 1, words(17) + Wire(68, '\0'))) == Refusal::bad_credential);
}

TEST_CASE("Every RPC refusal has the RFC's bytes") {
  for (const auto& [refusal, wire] : {std::pair(Refusal::none, words(0, 0, 0, 0)),
                                      {Refusal::no_such_program, words(0, 0, 0, 1)},
                                      {Refusal::no_such_version, words(0, 0, 0, 2, 3, 3)},
                                      {Refusal::no_such_procedure, words(0, 0, 0, 3)},
                                      {Refusal::garbage_arguments, words(0, 0, 0, 4)},
                                      {Refusal::system_error, words(0, 0, 0, 5)},
                                      {Refusal::wrong_rpc_version, words(1, 0, 2, 2)},
                                      {Refusal::bad_credential, words(1, 1, 1)}}) {
    CHECK(hex(encode_answer(9, Answer::refuse(refusal, 3))) == to_hex(words(9, 1) + wire));
    CHECK(std::get<ReceivedAnswer>(decode_message(Bytes(words(9, 1) + wire))).refusal == refusal);
  }
}

}  // namespace
}  // namespace tailorfs::test
