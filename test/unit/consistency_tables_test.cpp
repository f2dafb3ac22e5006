#include <set>

#include "common/base/bytes.h"
#include "proxy-server/consistency/delegation_table.h"
#include "proxy-server/consistency/invalidation_buffer.h"
#include "test/support/catch.h"
#include "test/support/heap.h"

namespace tailorfs::test {
namespace {

using Files = std::vector<Handle>;

Handle file(size_t number) {
  std::string bytes = std::to_string(number);
  bytes.resize(Handle::kMaxSize);
  return Handle::copy_of(bytes);
}

TEST_CASE("A delegation table holds a million delegations in under 256 MiB", "[unsanitized]") {
  constexpr size_t kFiles = 1'000'000;
  const size_t before = heap_in_use();
  DelegationTable table;
  for (size_t i = 0; i < kFiles; ++i) table.use(file(i), Instant()).readers.push_back(Holder{1});
  const size_t used = heap_in_use() - before;
  CAPTURE(used / MiB);
  CHECK(table.size() == kFiles);
  CHECK(used < 256 * MiB);
  CHECK(used > kFiles * Handle::kMaxSize);
}

TEST_CASE("A delegation table gives up its files in the order of their last use") {
  DelegationTable table;
  for (size_t i = 0; i < 3; ++i) table.use(file(i), Instant(1s)).readers.push_back(Holder{1});
  CHECK(table.use(file(0), Instant(2s)).is_read_by(Holder{1}));
  CHECK(table.find(file(0))->used() == Instant(2s));
  CHECK(!table.find(file(1))->is_read_by(Holder{2}));
  Files order;
  while (const DelegationTable::Entry* oldest = table.least_recently_used()) {
    order.push_back(oldest->file());
    table.erase(oldest->file());
  }
  CHECK(order == Files{file(1), file(2), file(0)});
  CHECK(table.find(file(0)) == nullptr);
}

TEST_CASE("A delegation notices a new version, a new ctime and a removal, each once") {
  DelegationTable table;
  DelegationTable::Entry& entry = table.use(file(0), Instant());
  Attributes attributes{.ctime = WallTime(1s), .version = Version{7}};
  const auto is_news_once = [&](const Attributes* state) {
    return entry.note_state(state) && !entry.note_state(state);
  };
  CHECK(!entry.note_state(&attributes));
  attributes.version = Version{8};
  CHECK(is_news_once(&attributes));
  attributes.ctime += 1ns;
  CHECK(is_news_once(&attributes));
  CHECK(is_news_once(nullptr));
}

TEST_CASE("A walk over a delegation table meets every file that stays, while others come and go") {
  constexpr size_t kStaying = 100;
  DelegationTable table;
  std::set<Handle> unmet;
  for (size_t i = 0; i < kStaying; ++i) unmet.insert(table.use(file(i), Instant()).file());
  DelegationTable::Cursor cursor;
  size_t next = kStaying;
  for (Files files; !(files = table.walk(cursor, 8)).empty();) {
    for (const Handle& met : files) unmet.erase(met);
    for (int i = 0; i < 50 && next < 1000; ++i) table.use(file(next++), Instant());
    table.erase(file(next - 1));
  }
  CHECK(unmet.empty());
}

TEST_CASE("An invalidation buffer names a file once, until a poll shows that the client has acted") {
  InvalidationBuffer buffer(8, Timestamp{1});
  buffer.add(file(0), Timestamp{2});
  buffer.add(file(1), Timestamp{3});
  buffer.add(file(0), Timestamp{4});
  CHECK(buffer.poll(Timestamp{1}, Timestamp{5}).files == Files{file(1), file(0)});
  const link::GetinvReply again = buffer.poll(Timestamp{1}, Timestamp{6});
  CHECK(again.files == Files{file(1), file(0)});
  buffer.add(file(1), Timestamp{7});
  const link::GetinvReply later = buffer.poll(again.timestamp, Timestamp{8});
  CHECK((later.files == Files{file(1)} && !later.force_invalidate));
  CHECK(buffer.poll(later.timestamp, Timestamp{9}).files.empty());
  CHECK(buffer.size() == 0);
}

TEST_CASE("An invalidation buffer that cannot know what a client has missed invalidates everything, once") {
  InvalidationBuffer buffer(2, Timestamp{10});
  Timestamp applied{10};
  SECTION("it has overflowed") {
    for (size_t i = 0; i < 3; ++i) buffer.add(file(i), Timestamp{11 + i});
    CHECK(buffer.size() == 2);
  }
  SECTION("it is newer than the client's last poll") { applied = Timestamp{9}; }
  SECTION("the client's time is in the future") { applied = Timestamp{99}; }
  const link::GetinvReply reply = buffer.poll(applied, Timestamp{20});
  CHECK(reply.force_invalidate);
  CHECK(buffer.poll(applied, Timestamp{21}).force_invalidate);  // The first reply was lost.
  CHECK(!buffer.poll(Timestamp{21}, Timestamp{22}).force_invalidate);
}

TEST_CASE("An invalidation buffer gives more than a message holds in several polls") {
  const size_t count = link::kHandlesPerMessage + 1;
  InvalidationBuffer buffer(count, Timestamp{1});
  for (size_t i = 0; i < count; ++i) buffer.add(file(i), Timestamp{2 + i});
  const link::GetinvReply first = buffer.poll(Timestamp{1}, Timestamp{count + 2});
  CHECK((first.poll_again && first.files.size() == count - 1));
  const link::GetinvReply second = buffer.poll(first.timestamp, Timestamp{count + 3});
  CHECK((!second.poll_again && second.files == Files{file(count - 1)}));
}

}  // namespace
}  // namespace tailorfs::test
