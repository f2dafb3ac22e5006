#include "test/lab/nfs_client.h"

#include <fcntl.h>

#include "common/base/result.h"

namespace tailorfs::lab {

NfsClient::NfsClient(const Endpoint& endpoint) : context_(nfs_init_context(), nfs_destroy_context) {
  const std::unique_ptr<nfs_url, void (*)(nfs_url*)> url(nfs_parse_url_dir(context_.get(), endpoint.url().c_str()),
                                                         nfs_destroy_url);
  if (!url) fail("libnfs cannot parse " + endpoint.url());
  nfs_set_dircache(context_.get(), 0);
  nfs_set_timeout(context_.get(), kPatience / 1ms);
  must(nfs_mount(context_.get(), url->server, url->path), endpoint.url());
}

std::string NfsClient::read_file(const std::string& path) {
  nfsfh* file = nullptr;
  must(nfs_open(context_.get(), path.c_str(), O_RDONLY, &file), path);
  nfs_stat_64 attributes = {};
  must(nfs_fstat64(context_.get(), file, &attributes), path);
  // One byte more, so that a server with more data than it admits is found out.
  std::string content(attributes.nfs_size + 1, '\0');
  content.resize(must(nfs_pread(context_.get(), file, 0, content.size(), content.data()), path));
  must(nfs_close(context_.get(), file), path);
  return content;
}

void NfsClient::write_file(const std::string& path, std::string_view content) {
  nfsfh* file = nullptr;
  must(nfs_create(context_.get(), path.c_str(), O_WRONLY | O_TRUNC, 0644, &file), path);
  write_and_close(file, path, 0, content);
}

void NfsClient::write_at(const std::string& path, uint64_t offset, std::string_view content) {
  nfsfh* file = nullptr;
  must(nfs_open(context_.get(), path.c_str(), O_WRONLY, &file), path);
  write_and_close(file, path, offset, content);
}

void NfsClient::truncate(const std::string& path, uint64_t size) {
  must(nfs_truncate(context_.get(), path.c_str(), size), path);
}

void NfsClient::mkdir(const std::string& path) { must(nfs_mkdir(context_.get(), path.c_str()), path); }

void NfsClient::rename(const std::string& from, const std::string& to) {
  must(nfs_rename(context_.get(), from.c_str(), to.c_str()), from);
}

void NfsClient::unlink(const std::string& path) { must(nfs_unlink(context_.get(), path.c_str()), path); }

bool NfsClient::exists(const std::string& path) {
  nfs_stat_64 attributes = {};
  const int result = nfs_lstat64(context_.get(), path.c_str(), &attributes);
  return result != -ENOENT && must(result, path) == 0;
}

std::set<std::string> NfsClient::list(const std::string& path) {
  nfsdir* folder = nullptr;
  must(nfs_opendir(context_.get(), path.c_str(), &folder), path);
  std::set<std::string> names;
  while (const nfsdirent* entry = nfs_readdir(context_.get(), folder)) names.insert(entry->name);
  nfs_closedir(context_.get(), folder);
  names.erase(".");
  names.erase("..");
  return names;
}

int NfsClient::must(int result, const std::string& path) {
  if (result < 0) {
    const char* detail = nfs_get_error(context_.get());
    fail(fmt::format("{} ({})", system_error(path, -result).message, detail != nullptr ? detail : "libnfs"));
  }
  return result;
}

void NfsClient::write_and_close(nfsfh* file, const std::string& path, uint64_t offset, std::string_view content) {
  while (!content.empty()) {
    const int count = must(nfs_pwrite(context_.get(), file, offset, content.size(), content.data()), path);
    offset += count;
    content.remove_prefix(count);
  }
  must(nfs_fsync(context_.get(), file), path);
  must(nfs_close(context_.get(), file), path);
}

}  // namespace tailorfs::lab
