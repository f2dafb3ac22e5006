#include "common/storage/memory_faults.h"
#include "netem/demo/demo.h"
#include "sessions/commands/command_line.h"

int main(int argc, char** argv) {
  const tailorfs::FaultCatcher catcher;
  const tailorfs::ExtraCommand demo{"demo", "Run a whole session on this machine, across an emulated WAN",
                                    &tailorfs::netem::run_demo};
  return tailorfs::run_command_line(argc, argv, {demo});
}
