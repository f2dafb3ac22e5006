#pragma once

#include "test/lab/nfs_caller.h"

// Common sequences of NFSv3 calls. Any error fails the run.
namespace tailorfs::lab {

// Gives `reply`, unless it is an error.
NfsReply must_work(NfsReply reply, std::string_view doing = "an NFS call");
// Looks up a path from the root, one name at a time.
FileHandle find(NfsCaller& nfs, const std::string& path);
// Creates a file in the root with `content`.
FileHandle put(NfsCaller& nfs, const std::string& name, std::string_view content, stable_how stable = FILE_SYNC);
// What an application does: a GETATTR for the open, then READs of 1 MiB, one at a time.
std::string open_and_read(NfsCaller& nfs, const FileHandle& file);
// The whole listing by READDIRPLUS, without "." and "..".
std::vector<ListedEntry> list(NfsCaller& nfs, const FileHandle& folder);

}  // namespace tailorfs::lab
