#pragma once

#include <functional>
#include <string>
#include <vector>

#include "common/base/result.h"

namespace tailorfs {

// A command from a folder that sits above this one.
struct ExtraCommand {
  std::string name;
  std::string help;
  std::function<Result<void>()> run;
};

// Runs the command that the arguments name, and prints its error, if any. Gives the exit status: 0 done, 1 failed,
// 2 wrong call or session file.
int run_command_line(int argc, char** argv, const std::vector<ExtraCommand>& extras);

}  // namespace tailorfs
