#include "rpc/transport/compression.h"

#include <cerrno>
#include <random>

#include "common/async/event_loop.h"
#include "common/base/pack.h"
#include "rpc/transport/compression_policy.h"
#include "test/support/catch.h"
#include "test/support/tape.h"

namespace tailorfs::test {
namespace {

// A compressed stream that reads what it wrote.
struct Loop {
  void write(std::string_view data, size_t piece_size = SIZE_MAX) {
    std::vector<Bytes> pieces{Bytes()};
    for (; !data.empty(); data.remove_prefix(pieces.back().size()))
      pieces.push_back(Bytes::copy_of(data.substr(0, piece_size)));
    if (!loop.run(stream->write(pieces))) FAIL("a write failed");
  }

  Task<std::string> read_all(size_t step) {
    std::string all;
    std::string buffer(step, 0);
    while (true) {
      const Result<size_t> size = co_await stream->read(buffer);
      if (!size) {
        ending = size.error().code;
        co_return all;
      }
      all.append(buffer, 0, *size);
    }
  }
  // Until the first error.
  std::string read(size_t step = 64 * KiB) { return loop.run(read_all(step)); }
  bool gives(std::string_view expected, size_t step = 64 * KiB) {
    return read(step) == expected && ending == ECONNRESET;
  }

  EventLoop loop;
  std::shared_ptr<WireCount> count = std::make_shared<WireCount>();
  std::unique_ptr<Tape> owned = std::make_unique<Tape>();
  Tape& tape = *owned;
  std::unique_ptr<Stream> stream = compress_stream(loop, std::move(owned), count);
  int ending = 0;
};

std::string incompressible(size_t size, uint32_t seed = 1) {
  std::minstd_rand generator(seed);
  std::string bytes(size, 0);
  for (char& byte : bytes) byte = static_cast<char>(generator() >> 8);
  return bytes;
}

// It shrinks to about a third, as source code does.
std::string prose(size_t size) {
  const std::string letters = incompressible(2 * KiB);
  std::minstd_rand generator(size);
  std::string text;
  while (text.size() < size) text.append(letters, generator() % 256 * 8, 8);
  return text.substr(0, size);
}

TEST_CASE("a compressed stream gives back what was written, however reads and writes are split") {
  Loop test;
  const auto [wire_step, read_step] = GENERATE(table<size_t, size_t>(
      {{1, 4 * KiB}, {3, 64 * KiB}, {SIZE_MAX, 1}, {1000, 777}, {SIZE_MAX, 16 * KiB}, {70'001, MiB}}));
  const size_t piece_size = GENERATE(size_t{1000}, SIZE_MAX);
  CAPTURE(wire_step, read_step, piece_size);
  test.tape.step = wire_step;
  std::string all;
  for (const std::string& data :
       {std::string("a"), prose(511), prose(512), std::string(), prose(16 * KiB), std::string("b"),
        prose(256 * KiB + 1), incompressible(20 * KiB), incompressible(70 * KiB, 2), prose(4 * KiB)}) {
    test.write(data, piece_size);
    all += data;
  }
  CHECK(test.gives(all, read_step));
  CHECK(test.count->sent == test.tape.bytes.size());
  CHECK(test.count->received == test.tape.bytes.size());
}

TEST_CASE("each write can be read in full before the next is made") {
  Loop test;
  const size_t step = GENERATE(100, 4096, 131'072);
  for (const size_t size : {size_t{10}, size_t{600}, 4 * KiB, 128 * KiB, 256 * KiB, 300 * KiB}) {
    CAPTURE(step, size);
    for (const std::string& data : {prose(size), std::string(size, 0), incompressible(size)}) {
      test.write(data);
      CHECK(test.gives(data, step));
    }
  }
}

TEST_CASE("text shrinks, and zeros cost next to nothing") {
  Loop test;
  const std::string zeros(16 * MiB, 0);
  test.write(zeros);
  CHECK(test.count->sent < zeros.size() / 1000);
  test.write(prose(256 * KiB));
  CHECK(test.count->sent < 128 * KiB);
  CHECK(test.gives(zeros + prose(256 * KiB)));
}

TEST_CASE("a small write is compressed against those before it") {
  Loop test;
  for (int copy = 0; copy < 50; ++copy) test.write(incompressible(2 * KiB));
  CHECK(test.count->sent < 4 * KiB);
}

TEST_CASE("data that does not shrink hardly grows") {
  Loop test;
  const std::string data = incompressible(4 * MiB);
  test.write(data);
  CHECK(test.count->sent < data.size() + KiB);
  CHECK(test.gives(data));
}

TEST_CASE("a frame that is too large, or is not zstd, is an error") {
  Loop test;
  const auto [word, code] =
      GENERATE(table<uint32_t, int>({{0x7fff'ffff, EMSGSIZE}, {0xffff'ffff, EMSGSIZE}, {0x8000'0040, EPROTO}}));
  test.write("sound");
  test.tape.bytes += pack(word) + incompressible(64);
  CHECK(test.read() == "sound");
  CHECK(test.ending == code);
}

TEST_CASE("a stream that is cut anywhere gives a part of what was written, and then its end") {
  const std::string data = prose(600);
  Loop whole;
  for (const std::string& part : {data, std::string("plain"), data}) whole.write(part);
  for (size_t size = 0; size < whole.tape.bytes.size(); size += 3) {
    Loop test;
    test.tape.bytes = whole.tape.bytes.substr(0, size);
    REQUIRE((data + "plain" + data).starts_with(test.read()));
    REQUIRE(test.ending == ECONNRESET);
  }
}

// Finding damage is the job of TLS, which lies below.
TEST_CASE("a damaged byte makes the reader neither hang nor swell") {
  Loop whole;
  for (const size_t size : {600, 10, 700}) whole.write(prose(size));
  for (size_t at = 0; at < whole.tape.bytes.size(); at += 1 + at / 50) {
    Loop test;
    test.tape.bytes = whole.tape.bytes;
    test.tape.bytes[at] = static_cast<char>(~test.tape.bytes[at]);
    REQUIRE(test.read().size() < MiB);
  }
}

// Sends frames for a while on a clock of its own. Rates are in bytes a second.
struct Sender {
  static constexpr size_t kFrame = 256 * KiB;

  // Gives the share of the frames that were compressed.
  double send(Duration length, double link_rate, double ratio) {
    const auto time_for = [](double bytes, double rate) {
      return std::chrono::duration_cast<Duration>(bytes / rate * 1s);
    };
    double frames = 0;
    double compressed = 0;
    for (const Instant end = now + length; now < end; ++frames) {
      if (!policy.should_compress(kFrame, now)) {
        now += time_for(kFrame, link_rate);
        continue;
      }
      ++compressed;
      const Duration took = time_for(kFrame, zstd_rate);
      policy.note_compressed(kFrame, static_cast<size_t>(kFrame / ratio), took, now + took);
      now += std::max(took, time_for(kFrame / ratio, link_rate));
    }
    return compressed / frames;
  }

  CompressionPolicy policy;
  Instant now{1h};
  double zstd_rate = 300e6;
};

TEST_CASE("the policy compresses while the link is slower than zstd") {
  CHECK(Sender().send(60s, 12e6, 3) == 1);
  // Here zstd is always busy, so plain data is tried now and then.
  CHECK(Sender().send(60s, 150e6, 3) > 0.97);
}

TEST_CASE("the policy leaves data plain on a link that is faster than zstd, until that slows down") {
  Sender sender;
  CHECK(sender.send(10s, 2e9, 3) < 0.01);
  sender.send(1s, 12e6, 3);
  CHECK(sender.send(10s, 12e6, 3) == 1);
}

TEST_CASE("the policy seldom tries data that does not shrink, and notices when it does again") {
  Sender sender;
  CHECK(sender.send(10s, 12e6, 1) < 0.15);
  sender.send(200ms, 12e6, 3);
  CHECK(sender.send(1s, 12e6, 3) == 1);
}

TEST_CASE("the policy leaves tiny frames plain") {
  CompressionPolicy policy;
  CHECK(!policy.should_compress(100, {}));
  CHECK(policy.should_compress(KiB, {}));
}

}  // namespace
}  // namespace tailorfs::test
