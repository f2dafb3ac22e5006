#include "proxy-client/front/posix/path_walk.h"

#include <cerrno>

namespace tailorfs {
namespace {

constexpr int kMostSymlinksInPath = 40;

// Takes the first name off `path`, with the slashes round it.
std::string take_first_name(std::string& path) {
  const size_t begin = path.find_first_not_of('/');
  const size_t end = path.find('/', begin);
  std::string name = begin == std::string::npos ? "." : path.substr(begin, end - begin);
  path.erase(0, path.find_first_not_of('/', end));
  return name;
}

}  // namespace

Task<PathEnd> walk_path(ClientFileSystem& files, Caller caller, std::string path, LastName last, Use use) {
  if (path.empty()) co_return PathEnd{ENOENT};
  if (path.size() >= kMaxPathLength) co_return PathEnd{ENAMETOOLONG};
  PathEnd end;
  end.directory = co_await files.root();
  for (int symlinks = 0;;) {
    end.must_be_directory = end.must_be_directory || path.ends_with('/');
    end.name = take_first_name(path);
    if (end.name.size() > kMaxNameLength) co_return PathEnd{ENAMETOOLONG};
    const bool is_last = path.empty();
    if (is_last && last == LastName::left_alone) co_return end;

    const LookupArgs args{end.directory, end.name};
    const Use strictness = is_last ? use : Use::browse;
    FoundName reply = co_await look_up_name(files, caller, args, strictness);
    // No open follows a missing name, so that answer must be good enough for one.
    if (reply.found.error().code == ENOENT && strictness != Use::open)
      reply = co_await look_up_name(files, caller, args, Use::open);
    if (reply.found.error().code == ENOENT && is_last) co_return end;
    if (!reply.found) co_return PathEnd{reply.found.error().code};

    const DescribedFile& found = *reply.found;
    const FileType type = found.attributes.type;
    if (type == FileType::symlink && (!is_last || last == LastName::followed)) {
      if (++symlinks > kMostSymlinksInPath) co_return PathEnd{ELOOP};
      const ReadlinkArgs link{found.file};
      const ReadlinkReply read = co_await files.call(caller, link);
      if (!read.ok()) co_return PathEnd{to_errno(read.status)};
      if (read.target.empty()) co_return PathEnd{ENOENT};
      if (read.target.starts_with('/')) co_return PathEnd{EXDEV};
      path = is_last ? read.target : read.target + "/" + path;
      continue;
    }
    if (type != FileType::directory && (!is_last || end.must_be_directory)) co_return PathEnd{ENOTDIR};
    if (is_last) {
      end.file = found.file;
      end.attributes = found.attributes;
      co_return end;
    }
    end.directory = found.file;
  }
}

}  // namespace tailorfs
