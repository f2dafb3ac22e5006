#include "proxy-client/front/posix/open_files.h"

#include "test/support/catch.h"
#include "test/unit/fuse_files.h"
#include "test/unit/fuse_thin_cache.h"

namespace tailorfs::test {
namespace {

constexpr size_t kChunk = WriteQueue::kChunkSize;

struct OpenedFile {
  OpenedFile() {
    put(folder / "f", "");
    file = loop.run(cache.find("f"));
    open = loop.run(files.open(caller, file, true));
  }

  void write(uint64_t offset, std::string_view data) { REQUIRE(files.write(*open, offset, data) == 0); }
  Errno sync() {
    loop.run(files.committed(file));
    return files.report(*open);
  }
  std::string read() { return std::string(loop.run(files.read(OpenFile{file, caller}, 0, 100)).data.view()); }

  TempDir folder;
  EventLoop loop;
  ThinCache cache{loop, folder.path()};
  OpenFiles files{loop, cache, [](const Handle&, const Wcc&) {}};
  Caller caller{own_credential()};
  Handle root = loop.run(cache.root());
  Handle file;
  OpenFile* open = nullptr;
};

TEST_CASE_METHOD(OpenedFile, "A small file costs one stable WRITE and no COMMIT") {
  write(0, "one ");
  write(4, "two");
  CHECK(sync() == 0);
  REQUIRE(cache.writes.size() == 1);
  CHECK(cache.writes[0].stability == Stability::file_sync);
  CHECK(cache.count<CommitArgs>() == 0);
  CHECK(content_of(folder / "f") == "one two");
}

TEST_CASE_METHOD(OpenedFile, "A large file goes as unstable background WRITEs, side by side, and one COMMIT") {
  const std::string data = noise(12 * kChunk);
  cache.hold<WriteArgs>();
  write(0, data);
  CHECK(cache.count<WriteArgs>() == 12);
  CHECK(files.uncommitted_bytes() == data.size());
  cache.resume();
  CHECK(sync() == 0);
  for (const ThinCache::Write& sent : cache.writes) {
    CHECK(sent.size == kChunk);
    CHECK(sent.stability == Stability::unstable);
    CHECK(sent.priority == Priority::background);
  }
  CHECK(cache.count<CommitArgs>() == 1);
  CHECK(files.uncommitted_bytes() == 0);
  CHECK((content_of(folder / "f") == data));
}

TEST_CASE_METHOD(OpenedFile, "Overlapping writes land in order, also when the origin loses the unstable ones") {
  cache.loses_unstable_writes = GENERATE(false, true);
  std::minstd_rand random(7);
  std::string expected = noise(4 * kChunk);
  write(0, expected);
  for (unsigned i = 0; i < 60; ++i) {
    const std::string data = noise(1 + random() % (kChunk / 2), i + 2);
    const size_t offset = random() % (expected.size() - data.size());
    write(offset, data);
    expected.replace(offset, data.size(), data);
    if (i % 25 == 0) loop.run(files.written(file));
  }
  CHECK(sync() == 0);
  CHECK((content_of(folder / "f") == expected));
}

TEST_CASE_METHOD(OpenedFile, "A writer waits once the budget is spent, until its data is committed") {
  cache.hold<WriteArgs>();
  const std::string data(kChunk, 'x');
  Errno error = 0;
  Scope writer;
  uint64_t size = 0;
  for (; writer.empty(); size += kChunk) {
    REQUIRE(size < WriteBudget::kLimit);
    write(size, data);
    writer.spawn(assign(&error, files.room(*open)));
  }
  cache.resume();
  loop.run(writer.join());
  CHECK(error == 0);
  CHECK(files.uncommitted_bytes() < size);
  CHECK(sync() == 0);
}

TEST_CASE_METHOD(OpenedFile, "A failed write reaches the next sync and the next write") {
  cache.write_status = Status::no_space;
  write(0, "lost");
  CHECK(sync() == ENOSPC);
  CHECK(files.write(*open, 4, "more") == ENOSPC);
  CHECK(loop.run(files.close_all()));
}

TEST_CASE_METHOD(OpenedFile, "A failed write that no application heard of fails the unmount") {
  cache.write_status = Status::quota;
  write(0, "lost");
  files.release(*open);
  const Result<void> closed = loop.run(files.close_all());
  REQUIRE_FALSE(closed);
  CHECK(closed.error().code == EDQUOT);
}

TEST_CASE_METHOD(OpenedFile, "A truncation comes after the writes before it") {
  cache.loses_unstable_writes = true;
  write(0, noise(2 * kChunk));
  CHECK(loop.run(files.setattr(caller, {.file = file, .changes = {.size = 3}})));
  CHECK(sync() == 0);
  CHECK(content_of(folder / "f") == noise(3));
}

TEST_CASE_METHOD(OpenedFile, "An open file outlives its name, until it is released") {
  write(0, "old");
  put(folder / "g", "new");
  const bool replaced = GENERATE(false, true);
  if (replaced) {
    CHECK(loop.run(files.rename(caller, {root, "g", root, "f"}, loop.run(cache.find("g")), file)) == 0);
  } else {
    CHECK(loop.run(files.remove(caller, {root, "f"}, file)) == 0);
  }
  CHECK(read() == "old");
  files.release(*open);
  CHECK(loop.run(files.close_all()));
  CHECK(names_in(folder.path()) == std::set<std::string>{replaced ? "f" : "g"});
}

}  // namespace
}  // namespace tailorfs::test
