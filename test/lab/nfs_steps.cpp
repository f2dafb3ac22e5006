#include "test/lab/nfs_steps.h"

#include <filesystem>

#include "common/base/bytes.h"

namespace tailorfs::lab {

NfsReply must_work(NfsReply reply, std::string_view doing) {
  if (reply.status != NFS3_OK) fail(fmt::format("{} gives {}", doing, nfsstat3_to_str(reply.status)));
  return reply;
}

FileHandle find(NfsCaller& nfs, const std::string& path) {
  FileHandle handle = nfs.root();
  for (const auto& name : std::filesystem::path(path))
    handle = must_work(nfs.lookup(handle, name), "LOOKUP " + path).handle;
  return handle;
}

FileHandle put(NfsCaller& nfs, const std::string& name, std::string_view content, stable_how stable) {
  FileHandle file = must_work(nfs.create(nfs.root(), name), "CREATE " + name).handle;
  for (size_t at = 0; at < content.size();) {
    at += must_work(nfs.write(file, at, std::string(content.substr(at, MiB)), stable), "WRITE " + name).count;
  }
  return file;
}

std::string open_and_read(NfsCaller& nfs, const FileHandle& file) {
  std::string content;
  content.reserve(must_work(nfs.getattr(file), "GETATTR").attributes.size);
  while (true) {
    const NfsReply reply = must_work(nfs.read(file, content.size(), MiB), "READ");
    content += reply.data;
    if (reply.eof) return content;
    if (reply.data.empty()) fail("READ gives neither data nor the end of the file");
  }
}

std::vector<ListedEntry> list(NfsCaller& nfs, const FileHandle& folder) {
  std::vector<ListedEntry> entries;
  for (NfsReply page; !page.eof;) {
    const uint64_t cookie = page.entries.empty() ? 0 : page.entries.back().cookie;
    page = must_work(nfs.readdirplus(folder, cookie, 64 * KiB, page.verifier), "READDIRPLUS");
    if (page.entries.empty() && !page.eof) fail("READDIRPLUS gives neither entries nor the end of the listing");
    entries.insert(entries.end(), page.entries.begin(), page.entries.end());
  }
  std::erase_if(entries, [](const ListedEntry& entry) { return entry.name == "." || entry.name == ".."; });
  return entries;
}

}  // namespace tailorfs::lab
