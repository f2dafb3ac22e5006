#pragma once

#include <array>
#include <string_view>

// Each gives any bytes to a parser, and aborts if that breaks one of its promises.
namespace tailorfs::fuzz {

void records(std::string_view bytes);
void decompression(std::string_view bytes);
void nfs_calls(std::string_view bytes);
void origin_replies(std::string_view bytes);
void link_messages(std::string_view bytes);
void journal(std::string_view bytes);
void table_file(std::string_view bytes);
void session_file(std::string_view bytes);
void local_text(std::string_view bytes);
void control_requests(std::string_view bytes);
void conflict_note(std::string_view bytes);

struct Target {
  std::string_view name;  // Also that of its file in corpus/.
  void (*run)(std::string_view bytes);
};

constexpr auto kTargets = std::to_array<Target>({
    {"records", records},
    {"decompression", decompression},
    {"nfs_calls", nfs_calls},
    {"origin_replies", origin_replies},
    {"link_messages", link_messages},
    {"journal", journal},
    {"table_file", table_file},
    {"session_file", session_file},
    {"local_text", local_text},
    {"control_requests", control_requests},
    {"conflict_note", conflict_note},
});

}  // namespace tailorfs::fuzz
