#include "rpc/locks/lock_table.h"

#include <fcntl.h>
#include <sys/file.h>

#include <random>

#include "common/base/unique_fd.h"
#include "proxy-client/front/posix/open_locks.h"
#include "rpc/locks/lock_queue.h"
#include "test/support/catch.h"
#include "test/support/temp_dir.h"

namespace tailorfs::test {
namespace {

constexpr size_t kLockOwners = 4;

// A local file, and a table that is given the same calls. Each open of the file is an owner.
class KernelTwin {
 public:
  KernelTwin() {
    for (UniqueFd& each : opens_) each = UniqueFd(open((folder_.path() + "/file").c_str(), O_RDWR | O_CREAT, 0600));
  }

  // Each says whether the lock was free.
  bool set_range(size_t owner, struct flock range) {
    const Lock lock = lock_of(owner, range);
    const bool is_free = lock.mode == LockMode::none || !table_.obstacle_to(lock);
    const size_t before = table_.locks().size();
    const bool may_grow = table_.would_split(lock) || !table_.covers(lock);
    if (is_free) table_.set(lock);
    REQUIRE((may_grow || table_.locks().size() <= before));
    REQUIRE((fcntl(opens_.at(owner).get(), F_OFD_SETLK, &range) == 0) == is_free);
    return is_free;
  }
  bool test_range(size_t owner, struct flock range) {
    const struct flock ours = to_flock(table_.obstacle_to(lock_of(owner, range)), false);
    REQUIRE(fcntl(opens_.at(owner).get(), F_OFD_GETLK, &range) == 0);
    REQUIRE(ours.l_type == range.l_type);
    if (range.l_type != F_UNLCK) REQUIRE(std::pair(ours.l_start, ours.l_len) == std::pair(range.l_start, range.l_len));
    return range.l_type == F_UNLCK;
  }
  bool set_file(size_t owner, int operation) {
    const Lock lock = to_lock(operation, owner, 0);
    if (!table_.covers(lock)) table_.set(to_lock(LOCK_UN, owner, 0));
    const bool is_free = lock.mode == LockMode::none || !table_.obstacle_to(lock);
    if (is_free) table_.set(lock);
    REQUIRE((flock(opens_.at(owner).get(), operation | LOCK_NB) == 0) == is_free);
    return is_free;
  }

 private:
  static Lock lock_of(size_t owner, const struct flock& range) {
    Lock lock = *to_lock(range);
    lock.owner.id = owner;
    return lock;
  }

  TempDir folder_;
  std::array<UniqueFd, kLockOwners> opens_;
  LockTable table_;
};

TEST_CASE("random lock calls get the answers that Linux gives on a local file") {
  std::array<size_t, 2> answers{};
  for (uint32_t seed = 1; seed <= 40; ++seed) {
    CAPTURE(seed);
    std::mt19937 dice(seed);
    const auto below = [&](int bound) { return static_cast<int>(dice() % bound); };
    KernelTwin twin;
    for (int step = 0; step < 500; ++step) {
      const size_t owner = below(kLockOwners);
      const int kind = below(3);
      struct flock range{.l_type = std::array<short, 3>{F_RDLCK, F_WRLCK, F_UNLCK}.at(kind), .l_start = below(60)};
      range.l_len = below(12) == 0 ? 0 : std::max<off_t>(below(16) - 4, -range.l_start);
      const int call = below(10);
      if (call == 0) {
        ++answers.at(twin.set_file(owner, std::array{LOCK_SH, LOCK_EX, LOCK_UN}.at(kind)) ? 1 : 0);
      } else if (call < 5 && range.l_type != F_UNLCK) {
        ++answers.at(twin.test_range(owner, range) ? 1 : 0);
      } else {
        ++answers.at(twin.set_range(owner, range) ? 1 : 0);
      }
    }
  }
  CHECK(answers[0] > 4000);
  CHECK(answers[1] > 4000);
}

TEST_CASE("a range that no file can have gets the errno of fcntl") {
  const auto error_for = [](short type, off_t start, off_t length) {
    return to_lock({.l_type = type, .l_start = start, .l_len = length}).error().code;
  };
  CHECK(error_for(F_WRLCK, -1, 1) == EINVAL);
  CHECK(error_for(F_WRLCK, 3, -4) == EINVAL);
  CHECK(error_for(F_WRLCK, 0, INT64_MIN) == EINVAL);
  CHECK(error_for(99, 0, 1) == EINVAL);
  CHECK(error_for(F_WRLCK, INT64_MAX, 2) == EOVERFLOW);
  CHECK(error_for(F_WRLCK, INT64_MAX, 1) == 0);
}

TEST_CASE("a file may be one writer's at a time, or one client's") {
  const Lock here{{ClientId{1}, 1}, LockFamily::fcntl, LockMode::exclusive, {0, 1}};
  Lock there{{ClientId{2}, 1}, LockFamily::fcntl, LockMode::exclusive, {5, 6}};
  CHECK(!conflicts(here, there, LockSharing::usual));
  CHECK(conflicts(here, there, LockSharing::one_writer));
  there.mode = LockMode::shared;
  CHECK(!conflicts(here, there, LockSharing::one_writer));
  CHECK(conflicts(here, there, LockSharing::one_client));
  there.owner = {ClientId{1}, 2};
  CHECK(!conflicts(here, there, LockSharing::one_client));
}

TEST_CASE("a wait that would close a ring of owners is a deadlock, across files, for as long as the ring stands") {
  using Outcome = LockVerdict::Outcome;
  constexpr uint64_t kRing = 3;
  WaitGraph waits;
  std::array<LockQueue, kRing> files;
  const auto lock_of = [](uint64_t owner) { return Lock{{.id = owner}, LockFamily::fcntl, LockMode::exclusive}; };
  const auto wait_for_next = [&](uint64_t owner) {
    LockQueue& file = files.at((owner + 1) % kRing);
    return file.judge(file.requests.emplace_back(LockQueue::Entry{{1, lock_of(owner), LockAsk::wait}}), waits).outcome;
  };
  for (uint64_t owner = 0; owner < kRing; ++owner) files.at(owner).held.set(lock_of(owner));
  CHECK(wait_for_next(0) == Outcome::waiting);
  CHECK(wait_for_next(1) == Outcome::waiting);
  CHECK(wait_for_next(2) == Outcome::deadlock);
  files[1].requests.clear();
  CHECK(wait_for_next(2) == Outcome::waiting);
}

}  // namespace
}  // namespace tailorfs::test
