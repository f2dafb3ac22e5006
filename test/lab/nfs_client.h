#pragma once

#include <memory>
#include <set>
#include <string>
#include <string_view>

#include "test/lab/endpoint.h"
#include "test/lab/libnfs.h"

namespace tailorfs::lab {

// libnfs as an application uses it: by path, with libnfs choosing the calls. Paths start with a slash, and any error
// fails the run.
class NfsClient {
 public:
  explicit NfsClient(const Endpoint& endpoint);

  std::string read_file(const std::string& path);
  // Creates or truncates the file.
  void write_file(const std::string& path, std::string_view content);
  // Into a file that exists.
  void write_at(const std::string& path, uint64_t offset, std::string_view content);
  void truncate(const std::string& path, uint64_t size);
  void mkdir(const std::string& path);
  void rename(const std::string& from, const std::string& to);
  void unlink(const std::string& path);
  bool exists(const std::string& path);
  // Without "." and "..".
  std::set<std::string> list(const std::string& path);
  nfs_context* context() const { return context_.get(); }

 private:
  int must(int result, const std::string& path);
  void write_and_close(nfsfh* file, const std::string& path, uint64_t offset, std::string_view content);

  std::unique_ptr<nfs_context, void (*)(nfs_context*)> context_;
};

}  // namespace tailorfs::lab
