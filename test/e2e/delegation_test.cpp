// Delegations between real processes: what one client does, the others see at once, whatever crashes.
#include <fcntl.h>

#include <atomic>
#include <filesystem>
#include <mutex>

#include "common/base/unique_fd.h"
#include "test/e2e/variants.h"
#include "test/lab/faults.h"

namespace tailorfs::lab {
namespace {

namespace fs = std::filesystem;

const std::string kDelegation = "delegation";
const SessionOptions kDelaying{.consistency = kDelegation, .settings = {{"client.write_back", "data"}}};

SessionOptions each_write_back() {
  const std::string mode = GENERATE("none", "data");
  return {.consistency = kDelegation, .settings = {{"client.write_back", mode}}};
}

// The lock of the GVFS paper, section 5.1.2, with shorter pauses.
class LockContest {
 public:
  static constexpr int kWins = 4;

  void compete(NfsCaller& nfs, int me) {
    const FileHandle own = put(nfs, fmt::format("client-{}", me), "");
    for (int wins = 0; wins < kWins; std::this_thread::sleep_for(20ms)) {
      // As in the kernel, a name that seems to exist fails the link without a LINK call.
      if (nfs.lookup(nfs.root(), "lock").status == NFS3_OK) continue;
      if (nfs.link(own, nfs.root(), "lock").status != NFS3_OK) continue;
      hold(nfs, own, me);
      if (nfs.remove(nfs.root(), "lock").status != NFS3_OK) ++violations_;
      ++wins;
    }
  }

  int violations() const { return violations_; }
  const std::vector<int>& winners() const { return winners_; }

 private:
  void hold(NfsCaller& nfs, const FileHandle& own, int me) {
    const std::unique_lock alone(held_, std::try_to_lock);
    if (!alone || nfs.lookup(nfs.root(), "lock").handle != own) {
      ++violations_;
      return;
    }
    winners_.push_back(me);
    const FileHandle counter = find(nfs, "counter");
    const std::string count = open_and_read(nfs, counter);
    std::this_thread::sleep_for(40ms);
    if (nfs.write(counter, 0, fmt::format("{:4}", std::stoi(count) + 1)).status != NFS3_OK) ++violations_;
  }

  std::mutex held_;
  std::atomic<int> violations_ = 0;
  std::vector<int> winners_;
};

TEST_CASE("a hard-link lock among six clients is exclusive and fair") {
  constexpr int kClients = 6;
  Session session(with_link(kDelaying, 4ms));
  write_file(session.at_origin("counter"), "   0");
  std::list<NfsCaller> clients;
  for (int i = 0; i < kClients; ++i) clients.emplace_back(session.add_client().endpoint());

  LockContest contest;
  std::vector<std::jthread> threads;
  for (NfsCaller& nfs : clients)
    threads.emplace_back([&contest, &nfs, me = static_cast<int>(threads.size())] { contest.compete(nfs, me); });
  threads.clear();

  CHECK(contest.violations() == 0);
  CHECK(std::stoi(open_and_read(clients.front(), find(clients.front(), "counter"))) == kClients * LockContest::kWins);
  // If the others heard late of a release, the last owner would win again, three times in four.
  const std::vector<int>& winners = contest.winners();
  CAPTURE(winners);
  size_t repeats = 0;
  for (size_t i = 1; i < winners.size(); ++i) repeats += winners[i] == winners[i - 1] ? 1 : 0;
  CHECK(repeats <= winners.size() / 3);
}

TEST_CASE("a FUSE mount sees another client's write at once, even through a file that it holds open") {
  Session session(each_write_back());
  const Mount& a = session.add_mount();
  NfsCaller b(session.add_client().endpoint());
  REQUIRE_FALSE(fs::exists(a / "file"));
  const FileHandle file = put(b, "file", "first");
  const UniqueFd held(open((a / "file").c_str(), O_RDONLY | O_CLOEXEC));
  REQUIRE(held);

  for (size_t round = 1; round <= 10; ++round) {
    CAPTURE(round);
    // Every other write keeps the size.
    const std::string content = random_bytes(5000 + round / 2 * 31, round);
    REQUIRE(b.write(file, 0, content).status == NFS3_OK);
    std::string seen(2 * content.size(), 0);
    seen.resize(std::max<ssize_t>(pread(held.get(), seen.data(), seen.size(), 0), 0));
    CHECK(difference(seen, content) == "");
    CHECK(difference(read_file(a / "file"), content) == "");
  }
  CHECK(a.status().number("/recalls") > 0);

  write_file(a / "file", "from the mount");
  CHECK(open_and_read(b, file) == "from the mount");
  REQUIRE(b.rename(b.root(), "file", b.root(), "renamed").status == NFS3_OK);
  CHECK_FALSE(fs::exists(a / "file"));
  CHECK(shell(a.path(), "ls -A") == "renamed\n");
}

TEST_CASE("a FUSE mount that knows a file sees the size and data that another has delayed") {
  Session session(with_link(kDelaying, 2ms));
  const Mount& a = session.add_mount();
  const Mount& b = session.add_mount();
  shell(session.at_origin(), ": >file");
  let_timestamps_age();
  CHECK(shell(a.path(), "stat -c %s file") == "0\n");
  shell(b.path(), "echo delayed >>file");
  REQUIRE(read_file(session.at_origin("file")).empty());
  CHECK(shell(a.path(), "stat -c %s file") == "8\n");
  CHECK(shell(a.path(), "cat file") == "delayed\n");
}

TEST_CASE("two FUSE mounts that create, list and rename in one folder do not deadlock") {
  Session session(with_link(kDelaying, 2ms));
  const Mount& a = session.add_mount();
  const Mount& b = session.add_mount();
  const std::string script = R"(
    for i in {1..6}; do
      echo "$0 $i" >"new-$0"; mv "new-$0" "$0-$i"
      test ! -e "missing-$i"; : *
    done)";
  std::list<Process> workers;
  for (const auto& [mount, name] : {std::pair(&a, "a"), {&b, "b"}, {&a, "c"}, {&b, "d"}})
    workers.emplace_back("worker.log", Command{"env", "-C", mount->path(), "bash", "-ec", script, name});
  for (Process& worker : workers) CHECK(worker.wait() == 0);

  const std::string expected = shell("/", "printf '%s\\n' {a..d}' '{1..6} | sort");
  CHECK(shell(a.path(), "cat * | sort") == expected);
  CHECK(shell(b.path(), "cat * | sort") == expected);
}

TEST_CASE("under delegation a warm tree costs no call, and yet a change at the origin shows after a rescan") {
  SessionOptions options = each_origin(kDelegation);
  options.settings["server.rescan"] = "200ms";
  Session session(options);
  shell(session.at_origin(), "mkdir -p tree/deep; for i in {1..20}; do seq $i >tree/deep/$i; done");
  let_timestamps_age();
  const Mount& mount = session.add_mount();
  const auto read_tree = [&] { shell(mount.path(), "tar -c tree | cksum; test ! -e tree/x"); };
  REQUIRE(mount.calls_during(read_tree).contains("READ"));
  CHECK(mount.calls_during(read_tree) == Calls{});
  CHECK(session.server().status().number("/held_files") >= 22);

  shell(session.at_origin(), "echo direct >tree/x; echo direct >tree/deep/1");
  CHECK(eventually([&] { return fs::exists(mount / "tree/x") && read_file(mount / "tree/deep/1") == "direct\n"; }, 5s));
}

TEST_CASE("a rename is done once, and the other client sees it, wherever a proxy is killed") {
  Session session({.consistency = kDelegation});
  NfsCaller writer(session.add_client().endpoint());
  ForegroundProxy& holder = session.add_client();
  NfsCaller reader(holder.endpoint());
  ForegroundProxy& server = session.server();
  const std::vector<std::pair<ForegroundProxy*, std::string>> faults = {
      {&server, "intent-open"},  {&server, "origin-changed"},  {&server, "before-recall"},
      {&server, "after-recall"}, {&holder, "recall-received"},
  };

  for (const auto& [victim, fault] : faults) {
    CAPTURE(fault);
    const FileHandle folder = writer.mkdir(writer.root(), fault).handle;
    const FileHandle file = writer.create(folder, "old").handle;
    restart_to_crash_at(*victim, fault);
    REQUIRE(reader.lookup(folder, "old").handle == file);
    REQUIRE(reader.lookup(folder, "new").status == NFS3ERR_NOENT);

    auto renaming = std::async(std::launch::async, [&] { return writer.rename(folder, "old", folder, "new").status; });
    await_crash(*victim);
    victim->start();
    CHECK(renaming.get() == NFS3_OK);
    CHECK(reader.lookup(folder, "old").status == NFS3ERR_NOENT);
    CHECK(reader.lookup(folder, "new").handle == file);
    CHECK(shell(session.at_origin(fault), "ls -A") == "new\n");
  }
}

TEST_CASE("a client that was stopped holds nobody up, and one that was killed does until it is back") {
  Session session({.consistency = kDelegation, .settings = {{"delegation.lease", "1h"}}});
  NfsCaller writer(session.add_client().endpoint());
  const FileHandle file = put(writer, "file", "0");
  ForegroundProxy& holder = session.add_client();
  NfsCaller reader(holder.endpoint());
  REQUIRE(open_and_read(reader, file) == "0");
  REQUIRE(holder.stop() == 0);
  CHECK(writer.write(file, 0, "1").status == NFS3_OK);

  holder.start();
  const FileHandle other = put(reader, "other", "0");
  REQUIRE(open_and_read(reader, other) == "0");
  holder.kill();
  session.server().crash_and_restart();
  auto writing = std::async(std::launch::async, [&] { return writer.write(other, 0, "1").status; });
  CHECK(is_held(writing));
  CHECK(session.server().status().flag("/in_grace"));
  holder.start();
  CHECK(writing.get() == NFS3_OK);
  CHECK(open_and_read(reader, other) == "1");
  CHECK_FALSE(session.server().status().flag("/in_grace"));
}

}  // namespace
}  // namespace tailorfs::lab
