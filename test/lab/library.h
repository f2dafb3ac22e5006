#pragma once

#include <string>
#include <string_view>

#include "sessions/library/tailorfs.h"
#include "test/lab/proxy.h"

namespace tailorfs::lab {

// A client that libtailorfs runs in this process. It converts to the C API's session.
class Library : public Proxy {
 public:
  explicit Library(Invocation invocation);
  Library(const Library&) = delete;
  ~Library() override { disconnect(); }

  // Gives the result of tailorfs_connect.
  static int connect(const Invocation& invocation, tailorfs_session** session);
  int disconnect();

  operator tailorfs_session*() const { return session_; }
  Json status() const override;

  // For these, any error fails the run.
  int open(const std::string& path, int flags) const;
  std::string read_file(const std::string& path) const;
  // Creates or truncates the file.
  void write_file(const std::string& path, std::string_view content) const;

 private:
  tailorfs_session* session_ = nullptr;
};

// Gives `result`, unless it is a negated errno value, which fails the run.
size_t must_succeed(ssize_t result, std::string_view doing);

}  // namespace tailorfs::lab
