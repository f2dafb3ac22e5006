// tailorfs-lock CLIENT TURNS HOLD_MS PAUSE_MS LOG: competes for the file "lock" in the current folder, as in the GVFS
// paper. It notes in LOG, which is on a local disk, when it takes the lock (+CLIENT) and gives it up (-CLIENT).
#include <unistd.h>

#include <cerrno>
#include <chrono>
#include <cstdio>
#include <fstream>
#include <string>
#include <thread>
#include <vector>

int main(int argc, char** argv) {
  const std::vector<std::string> words(argv, argv + argc);
  if (words.size() != 6) return 2;
  const std::string& client = words[1];
  const std::chrono::milliseconds hold(std::stoi(words[3]));
  const std::chrono::milliseconds pause(std::stoi(words[4]));
  std::ofstream log(words[5], std::ios::app);
  const std::string own = "own" + client;
  const auto failed = [](const char* doing) {
    std::perror(doing);
    return 1;
  };

  for (int turns = std::stoi(words[2]); turns > 0; --turns) {
    if (!std::ofstream(own)) return failed("create");
    while (link(own.c_str(), "lock") != 0) {
      if (errno != EEXIST) return failed("link");
      std::this_thread::sleep_for(pause);
    }
    log << '+' << client << '\n' << std::flush;
    std::this_thread::sleep_for(hold);
    log << '-' << client << '\n' << std::flush;
    if (unlink("lock") != 0 || unlink(own.c_str()) != 0) return failed("unlink");
    std::this_thread::sleep_for(pause);
  }
  return log ? 0 : failed("log");
}
