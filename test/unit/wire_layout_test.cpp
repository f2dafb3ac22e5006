// Holds our codecs to the programs in the .x files. The other side is rpcgen's routine for the whole message, running
// on libtirpc alone.
#include <dlfcn.h>
#include <rpc/xdr.h>

#include <fstream>
#include <map>
#include <sstream>

#include "rpc/transport/record.h"
#include "test/support/catch.h"
#include "test/unit/wire_samples.h"

namespace tailorfs::test {
namespace {

struct Declared {
  std::string name;
  uint32_t number = 0;
  std::string args;  // The types, with commas between them.
  std::string results;
};

// Without NULL, which has nothing to code.
std::vector<Declared> procedures_in(const std::string& file) {
  std::ifstream text(TAILORFS_WIRE_DIR "/" + file);
  std::string line;
  while (std::getline(text, line) && !line.starts_with("program ")) continue;
  std::vector<Declared> all;
  while (std::getline(text, line)) {
    if (line.find('(') == std::string::npos) continue;
    Declared each;
    std::istringstream words(line);  // RESULTS PREFIX_NAME(ARGS) = NUMBER;
    words >> each.results;
    std::getline(words.ignore(99, '_'), each.name, '(');
    std::getline(words, each.args, ')').ignore(99, '=') >> each.number;
    REQUIRE(words);
    if (each.name != "NULL") all.push_back(each);
  }
  REQUIRE(!all.empty());
  return all;
}

// Decodes all of a message as the given types, and encodes it again. It takes the lengths of its rows from `rows`.
std::string recoded(const std::string& types, const Bytes& message, uint32_t*& rows) {
  static void* const kStock = dlopen(TAILORFS_STOCK_XDR, RTLD_NOW);
  REQUIRE(kStock != nullptr);
  std::string output(message.size(), '\0');
  std::array<XDR, 3> streams{XDR(), XDR(), XDR{.x_op = XDR_FREE}};
  xdrmem_create(&streams[0], const_cast<char*>(message.data()), message.size(), XDR_DECODE);
  xdrmem_create(&streams[1], output.data(), output.size(), XDR_ENCODE);
  for (XDR& stream : streams) stream.x_public = reinterpret_cast<char*>(rows);
  std::istringstream list(types);
  for (std::string type; std::getline(list >> std::ws, type, ',') && type != "void";) {
    const auto routine = reinterpret_cast<bool_t (*)(XDR*, void*)>(dlsym(kStock, ("xdr_" + type).c_str()));
    REQUIRE(routine != nullptr);
    std::vector<uint64_t> wire(8 * KiB);
    for (XDR& stream : streams) REQUIRE(routine(&stream, wire.data()) == TRUE);
  }
  rows = reinterpret_cast<uint32_t*>(streams[0].x_public);
  output.resize(xdr_getpos(&streams[1]));
  return output;
}

Bytes written_by(const std::function<void(Encoder&)>& write) {
  Encoder out;
  write(out);
  return flatten(out.finish());
}

template <class Args>
Bytes link_call(const Caller& caller, const Args& args) {
  return written_by([&](Encoder& out) {
    if constexpr (link::Operation<Args>) link::encode_caller(out, caller);
    link::encode_args(out, args);
  });
}

// As the end that serves the call reads it.
template <class Args>
Bytes link_call_again(Decoder& in, uint32_t procedure) {
  const Caller caller = link::Operation<Args> ? link::decode_caller(in) : Caller();
  if constexpr (requires { Args::kProcedure; }) {
    return link_call(caller, link::decode_args<Args>(in));
  } else {
    nfs::AnyArgs args = nfs::decode_args(in, procedure).value();
    link::decode_additions(in, args);
    return link_call(caller, std::get<Args>(args));
  }
}

constexpr uint32_t kSamplesOfEach = 100;

TEST_CASE("every call and reply of the link has the layout of its .x file, and the bytes of version 1") {
  // Of the samples of each procedure. These never change, unless the samples do.
  const std::map<std::string, uint32_t> checksums{
      {"GETATTR", 0x44fc3e22},     {"SETATTR", 0xab1a0691},  {"LOOKUP", 0x81b26b34},  {"ACCESS", 0x3b0a7810},
      {"READLINK", 0x7cb514d2},    {"READ", 0x9dc35854},     {"WRITE", 0x4928cbb9},   {"CREATE", 0x9ced3449},
      {"MKDIR", 0x45dfbbd4},       {"SYMLINK", 0xf255f561},  {"MKNOD", 0x0566eba5},   {"REMOVE", 0x2503a1e3},
      {"RMDIR", 0x2503a1e3},       {"RENAME", 0x2ffc1377},   {"LINK", 0x6145135c},    {"READDIR", 0xc5f975f2},
      {"READDIRPLUS", 0xca1d0a1b}, {"FSSTAT", 0x8e6ba911},   {"FSINFO", 0xd052ce51},  {"PATHCONF", 0xf38b8a6e},
      {"COMMIT", 0x82d9034a},      {"HELLO", 0xa344638d},    {"GETINV", 0x01d6f318},  {"RECLAIM", 0xc46c0aa5},
      {"GOODBYE", 0x8d141781},     {"REPLAY", 0x0bade471},   {"TREE", 0x301f1171},    {"FETCH", 0x25df916b},
      {"NAMES", 0x59b88feb},       {"DELEGATE", 0xf9a33c97}, {"STAGE", 0x29b91ff5},   {"STORE", 0x71fd7cbb},
      {"DIGEST", 0x3359c592},      {"SNAPSHOT", 0xda44d0c1}, {"SEEK", 0x931d2bbe},    {"RECALL", 0xc46c0aa5},
      {"FLUSH", 0xac06d84c},       {"BLOCK", 0x64c7fefe},    {"WAITS", 0x31ba58cf},   {"TAKE", 0x0e84cfef},
      {"RETURN", 0x649d4da3},      {"YIELD", 0xcf0d3596},    {"CHANGES", 0x887f5f78}, {"LOCK", 0x36a9c074},
      {"VERDICTS", 0x463d9f9c}};
  std::vector<Declared> declared = procedures_in("link1.x");
  for (uint32_t number = 1; number < 1000; ++number) {
    const auto found = std::ranges::find(declared, number, &Declared::number);
    REQUIRE(link::procedure_name(number) == (found == declared.end() ? "unknown" : found->name));
  }
  for (const Declared& each : procedures_in("peer1.x")) declared.push_back(each);

  for (const Declared& procedure : declared) {
    CAPTURE(procedure.name);
    uint64_t checksum = 0;
    for (uint32_t seed = 0; seed < kSamplesOfEach; ++seed) {
      CAPTURE(seed);
      Samples samples(seed);
      sample_link_exchange(
          procedure.name, samples, [&]<class Args>(const Args& args, const typename Args::Reply& reply) {
            REQUIRE(link::procedure_of(args) == procedure.number);
            const Bytes call = link_call({{}, {{1, 2}}, Priority::background}, args);
            const Bytes results = written_by([&](Encoder& out) { link::encode_reply(out, args, reply); });
            checksum = hash64(results.view(), hash64(call.view(), checksum));

            const size_t row_count = samples.rows.size();
            samples.rows.resize(row_count + 99);  // For an .x file that has more.
            uint32_t* rows = samples.rows.data();
            REQUIRE(recoded(procedure.args, call, rows) == call.view());
            REQUIRE(recoded(procedure.results, results, rows) == results.view());
            REQUIRE(rows == samples.rows.data() + row_count);

            Decoder call_in(call);
            REQUIRE((link_call_again<Args>(call_in, procedure.number) == call));
            Decoder in(results);
            const typename Args::Reply read = link::decode_reply(in, args);
            REQUIRE((call_in.ok() && call_in.rest().empty() && in.ok() && in.rest().empty()));
            REQUIRE((written_by([&](Encoder& out) { link::encode_reply(out, args, read); }) == results));
          });
    }
    CHECK(static_cast<uint32_t>(checksum) == checksums.at(procedure.name));
  }
}

TEST_CASE("every call and reply of NFSv3 has the layout of its .x file") {
  size_t checked = 0;
  for (const Declared& procedure : procedures_in("nfs3.x")) {
    for (uint32_t seed = 0; seed < kSamplesOfEach; ++seed) {
      CAPTURE(procedure.name, seed);
      Samples samples(seed);
      sample_nfs_exchange(
          procedure.name, samples, [&]<class Args>(const Args& args, const typename Args::Reply& reply) {
            REQUIRE(nfs::procedure_of(args) == procedure.number);
            const Bytes call = written_by([&](Encoder& out) { nfs::encode_args(out, args); });
            const Bytes results = written_by([&](Encoder& out) { nfs::encode_reply(out, args, reply); });
            uint32_t* no_rows = nullptr;
            REQUIRE(recoded(procedure.args, call, no_rows) == call.view());
            REQUIRE(recoded(procedure.results, results, no_rows) == results.view());
            ++checked;
          });
    }
  }
  CHECK(checked == size_t{nfs::kProcedures - 1} * kSamplesOfEach);
}

TEST_CASE("a list may be as long as its bound, and one that fills a record is refused without recursion") {
  const size_t length = GENERATE(values({link::kMaxDelegated, link::kMaxDelegated + 1, kMaxRecord / 8}));
  std::string message;
  for (size_t i = 0; i < length; ++i) message += pack(1U, 0U);
  Decoder in{Bytes(message + pack(0U))};
  const auto args = link::decode_args<link::DelegateArgs>(in);
  CHECK(in.ok() == (length == link::kMaxDelegated));
  CHECK(args.files.size() <= link::kMaxDelegated + 1);
}

TEST_CASE("file data is copied neither into a message nor out of one") {
  const Bytes data(std::string(1001, 'x'));
  const link::ReplayArgs args{.file = Handle::copy_of("file"), .extents = {{0, data}, {1, Bytes()}, {2, data}}};
  Encoder out;
  link::encode_args(out, args);
  const Payload pieces = out.finish();
  CHECK(std::ranges::count(pieces, data.data(), &Bytes::data) == 2);

  const Bytes message = flatten(pieces);
  Decoder in(message);
  const Bytes read = link::decode_args<link::ReplayArgs>(in).extents.at(0).data;
  CHECK((read == data && read.data() == message.data() + message.view().find('x')));
}

}  // namespace
}  // namespace tailorfs::test
