#include "sessions/command_line.h"

int main(int argc, char** argv) { return tailorfs::run_command_line(argc, argv, {}); }
