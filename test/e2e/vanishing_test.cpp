// Files that go away in the middle of a call.
#include <fcntl.h>

#include <atomic>
#include <filesystem>
#include <thread>

#include "test/e2e/variants.h"
#include "test/lab/library.h"

namespace tailorfs::lab {
namespace {

// A program at the origin that empties a folder as fast as it can.
std::jthread keep_emptying(const std::string& folder, std::atomic<uint64_t>& removed) {
  return std::jthread([folder, &removed](const std::stop_token& stop) {
    for (std::error_code ignored; !stop.stop_requested(); std::this_thread::sleep_for(100us)) {
      for (const auto& entry : std::filesystem::directory_iterator(folder))
        removed += std::filesystem::remove(entry, ignored) ? 1 : 0;
    }
  });
}

// nfs-ganesha 4.3 itself can crash on a file that vanishes. The calls wait meanwhile, and must still end well.
template <class Work>
auto with_origin_kept_up(Session& session, Origin origin, Work work) {
  auto result = std::async(std::launch::async, work);
  while (result.wait_for(20ms) == std::future_status::timeout) {
    if (origin == Origin::ganesha && !session.ganesha().running()) session.ganesha().start();
  }
  return result.get();
}

TEST_CASE("every call ends with a result or an errno while a program at the origin empties the folder") {
  const SessionOptions options = each_origin("delegation");
  Session session(options);
  shell(session.at_origin(), "mkdir swept");
  Mount& mount = session.add_mount();
  const auto in_swept = [&](const std::string& script) {
    return with_origin_kept_up(session, options.origin, [&] { return shell(mount / "swept", script); });
  };
  const Library library(session.new_client());
  const pid_t client = mount.pid();
  std::atomic<uint64_t> removed = 0;
  {
    const std::jthread sweeper = keep_emptying(session.at_origin("swept"), removed);
    const std::string unexplained = in_swept(R"(
      for i in {1..8}; do
        touch f$i; ln f$i h$i; chmod 600 f$i; truncate -s 9 f$i; mv f$i g$i; mkdir d$i; ln -s f s$i; mkfifo p$i; ls -l
      done 2>&1 >/dev/null | grep -vE 'No such file or directory|Stale file handle|File exists' || true)");
    CHECK(unexplained == "");
    for (int i = 0; i < 10; ++i) {
      const int fd = with_origin_kept_up(session, options.origin, [&] {
        const int opened = tailorfs_open(library, fmt::format("swept/l{}", i).c_str(), O_WRONLY | O_CREAT, 0644);
        if (opened >= 0) tailorfs_close(library, opened);
        return opened;
      });
      CAPTURE(fd);
      CHECK((fd >= 0 || fd == -ESTALE || fd == -ENOENT));
    }
  }
  CHECK(removed >= 40);
  CHECK(in_swept("echo kept >last; cat last") == "kept\n");
  CHECK(mount.pid() == client);
}

// nfs-ganesha makes the link, and from then on answers EINVAL to all questions about the device.
TEST_CASE("a device gets another link after it has lost its first name") {
  Session session(each_origin("delegation"));
  Mount& mount = session.add_mount();
  shell(mount.path(), "mknod n c 1 3; ln n m; rm n; ln m k; touch later");
  CHECK(shell(session.at_origin(), "stat -c '%n %h %t %T' k m") == "k 2 1 3\nm 2 1 3\n");
}

}  // namespace
}  // namespace tailorfs::lab
