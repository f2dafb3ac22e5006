#pragma once

#include <algorithm>
#include <array>
#include <string_view>

#include "netem/bench/run.h"

namespace tailorfs::bench {

struct Scenario {
  enum class Kind : uint8_t { quick, slow, in_guest };

  std::string_view name;
  std::string_view summary;
  Link link;  // Its own, for which its targets are set.
  void (*perform)(Run&);
  Kind kind = Kind::quick;
};

// trees.cpp
void cold_tree(Run& run);
void warm_tree(Run& run);
void large_tree(Run& run);
void deep_file(Run& run);
void restart(Run& run);
// waits.cpp
void delegated_write(Run& run);
void conflicting_read(Run& run);
void miss_in_bulk(Run& run);
// streams.cpp
void stream_read(Run& run);
void stream_write(Run& run);
// cached_calls.cpp
void cached_getattr(Run& run);
void cached_read(Run& run);
// lifetime.cpp
void start_and_idle(Run& run);
// library_loads.cpp
void postmark_mixes(Run& run);
void postmark_reads(Run& run);
void random_reads(Run& run);
// whole_files.cpp
void whole_files(Run& run);
void whole_file_clients(Run& run);
// names.cpp
void unpack_and_remove(Run& run);
void guest_names(Run& run);
void many_creates(Run& run);
// team_trees.cpp
void team_git(Run& run);
void team_handover(Run& run);
// locks.cpp
void file_locks(Run& run);
// team_folders.cpp
void list_after_one_more(Run& run);  // A part of team_handover.
void busy_listing(Run& run);
void small_files(Run& run);
// origins.cpp
void compare_origins(Run& run);
void compare_with_knfsd(Run& run);
// peers.cpp
void second_reader(Run& run);
void eight_readers(Run& run);
void shared_tree(Run& run);
void web_servers(Run& run);
void read_then_write(Run& run);
void small_change(Run& run);
// programs.cpp
void native_make(Run& run);
void cold_make(Run& run);
void guest_tree(Run& run);
void guest_make(Run& run);
// gvfs_alone.cpp
void gvfs_make(Run& run);
void gvfs_postmark(Run& run);
void lossy_link(Run& run);
// gvfs_shared.cpp
void gvfs_lock(Run& run);
void gvfs_repository(Run& run);
void gvfs_pipeline(Run& run);
// crowd.cpp
void hundred_clients(Run& run);

inline constexpr std::array kScenarios = {
    Scenario{"team-git", "git, tar and rm on three real trees with the team profile, beside the local disk", kWan,
             team_git},
    Scenario{"team-handover", "Read what another client of the team has written, and write what it has read", kWan,
             team_handover},
    Scenario{"locks", "SQLite's reads on one client, and a lock that passes between two", kWan, file_locks},
    Scenario{"busy-listing", "List 60,000 names while another client adds more", kWan, busy_listing,
             Scenario::Kind::slow},
    Scenario{"small-files", "The CPU time for a small file, and the time and memory for 200,000 names", kWan,
             small_files, Scenario::Kind::slow},
    Scenario{"cold-tree", "Read every file of four real trees, with cold proxies", kWan, cold_tree},
    Scenario{"guest-tree", "Read the libstdc++ headers cold with the Linux client, in the guest", kWan, guest_tree,
             Scenario::Kind::in_guest},
    Scenario{"linux-tree", "Read every file of the Linux sources, with cold proxies", kWan, large_tree,
             Scenario::Kind::slow},
    Scenario{"deep-file", "Read one small file deep in the Linux sources", kWan, deep_file, Scenario::Kind::slow},
    Scenario{"restart", "Read the cached Linux sources after a restart of the client", kWan, restart,
             Scenario::Kind::slow},
    Scenario{"warm-tree", "Read the libstdc++ headers again, under delegations", kWan, warm_tree},
    Scenario{"delegated-write", "Write and sync a delegated file, with write-back", kWan, delegated_write},
    Scenario{"conflicting-read", "Read one block of a file that is dirty in another client", kWan, conflicting_read},
    Scenario{"miss-in-bulk", "Read uncached pages while a bulk transfer fills the link", kWan, miss_in_bulk},
    Scenario{"stream-read", "Read a cold 100 MB file from start to end", kFar, stream_read},
    Scenario{"stream-write", "Write a 100 MB file and commit it", kFar, stream_write},
    Scenario{"cached-getattr", "GETATTR from the cache, against nfs-ganesha on a local disk", kLan, cached_getattr},
    Scenario{"cached-read", "1 MiB READs from the cache, against nfs-ganesha on a local disk", kLan, cached_read},
    Scenario{"names", "Unpack two real trees and remove one, with delayed names", kWan, unpack_and_remove,
             Scenario::Kind::slow},
    Scenario{"guest-names", "tar, rm and postmark with delayed names and the Linux client, in the guest", kWan,
             guest_names, Scenario::Kind::in_guest},
    Scenario{"many-creates", "Create 100,000 empty files, with delayed names", kWan, many_creates,
             Scenario::Kind::slow},
    Scenario{"cold-make", "Build libiberty through FUSE from a cold cache, with delayed names", kWan, cold_make,
             Scenario::Kind::slow},
    Scenario{"origins", "Calls on the link for the same work, on a directory and behind nfs-ganesha", kWan,
             compare_origins, Scenario::Kind::slow},
    Scenario{"guest-origins", "The same calls behind knfsd, in the guest", kWan, compare_with_knfsd,
             Scenario::Kind::in_guest},
    Scenario{"second-reader", "Read a 100 MB file that a peer has read", kFar, second_reader},
    Scenario{"eight-readers", "Read a 32 MB file on eight peers, in turn and at once", kWan, eight_readers},
    Scenario{"shared-tree", "Read the libstdc++ headers after two peers have read half each", kLan, shared_tree},
    Scenario{"web-servers", "Serve the same web pages from four peers in turn", kLan, web_servers,
             Scenario::Kind::slow},
    Scenario{"read-then-write", "Read and rewrite a 10 MB file on four peers in turn", kWan, read_then_write},
    Scenario{"small-change", "Read a cached 1 GiB file after another client has changed 4 KiB", kLan, small_change,
             Scenario::Kind::slow},
    Scenario{"start", "Start a client, and leave it idle", kWan, start_and_idle},
    Scenario{"postmark-mixes", "PostMark through the library, from only reads to only writes", kLan, postmark_mixes},
    Scenario{"postmark-reads", "PostMark's reads through the library, as the files outgrow a cache of 32 MiB", kLan,
             postmark_reads},
    Scenario{"random-reads", "Random reads through the library, as they outgrow a cache of 32 MiB", kLan, random_reads},
    Scenario{"whole-files", "Read and write whole files through FUSE, beside the local disk", kLan, whole_files},
    Scenario{"whole-clients", "Read whole files on 1 to 20 clients at once", kWan, whole_file_clients},
    Scenario{"make", "Build libiberty through FUSE, against the local disk", kLan, native_make, Scenario::Kind::slow},
    Scenario{"guest-make", "Build libiberty with the Linux client, in the guest", kLan, guest_make,
             Scenario::Kind::in_guest},
    Scenario{"gvfs-make", "Build libiberty from a cold cache", kThin, gvfs_make, Scenario::Kind::in_guest},
    Scenario{"gvfs-postmark", "PostMark, as the round trip grows", kThin, gvfs_postmark, Scenario::Kind::in_guest},
    Scenario{"gvfs-lock", "Six clients take turns at a lock made of hard links", kThin, gvfs_lock,
             Scenario::Kind::in_guest},
    Scenario{"gvfs-repository", "Six clients load shared software, which is updated between runs", kThin,
             gvfs_repository, Scenario::Kind::in_guest},
    Scenario{"gvfs-pipeline", "A consumer reads all that a producer has made, 30 more files in each run", kThin,
             gvfs_pipeline, Scenario::Kind::in_guest},
    Scenario{"lossy-link", "PostMark and a cold tree across tc netem with packet loss, beside the relay", kThin,
             lossy_link, Scenario::Kind::in_guest},
    Scenario{"hundred-clients", "What each of 100 clients, and each of their calls, costs the proxy server", kWan,
             hundred_clients, Scenario::Kind::slow},
};

// The entry of kScenarios or kLinks with that name, or null.
template <class Entry, size_t Size>
const Entry* named(const std::array<Entry, Size>& table, std::string_view name) {
  const auto found = std::ranges::find(table, name, &Entry::name);
  return found == table.end() ? nullptr : &*found;
}

}  // namespace tailorfs::bench
