#pragma once

#include "netem/bench/run.h"
#include "test/lab/nfs_caller.h"
#include "test/lab/session.h"

namespace tailorfs::bench {

Contender local_disk();

// The sum of their calls on the link.
lab::Calls calls_of(const std::vector<const lab::Proxy*>& proxies);

// Puts a session on the run's link, and in front of its kind of origin, which exports `folder`, or else a new one.
lab::SessionOptions session_of(const Run& run, lab::SessionOptions options, const std::string& folder = "");
// Likewise, with default settings but for `settings`.
lab::SessionOptions exporting(const Run& run, const std::string& folder, lab::Settings settings = {});

// The best that a FUSE file system does on a local disk: libfuse's example, with the kernel caching all that it can.
class Passthrough {
 public:
  explicit Passthrough(const std::string& folder);
  ~Passthrough();

  const std::string& path() const { return path_; }
  Contender contender() const;

 private:
  std::string path_;
  std::optional<lab::Process> process_;
};

// The rival: libnfs straight to nfs-ganesha as it is shipped, across a relay if there is a `link`.
class PlainNfs {
 public:
  PlainNfs(const std::string& folder, std::optional<netem::LinkShape> link);

  lab::NfsCaller& nfs() { return nfs_; }
  lab::Endpoint endpoint() const;
  Contender contender();

 private:
  lab::Ganesha ganesha_;
  std::unique_ptr<lab::Wan> wan_;
  lab::NfsCaller nfs_;
};

// libnfs in front of a new client of `session`, which must have a relay.
class ThroughNfs {
 public:
  explicit ThroughNfs(lab::Session& session, const lab::Settings& settings = {});

  lab::NfsCaller& nfs() { return nfs_; }
  lab::ForegroundProxy& proxy() { return client_; }
  lab::Endpoint endpoint() const { return client_.endpoint(); }
  Contender contender() const;

 private:
  lab::Session& session_;
  lab::ForegroundProxy& client_;
  lab::NfsCaller nfs_;
};

// A FUSE mount of a new client of `session`, which must have a relay.
class ThroughFuse {
 public:
  explicit ThroughFuse(lab::Session& session, const lab::Settings& settings = {});

  const lab::Mount& mount() const { return mount_; }
  Contender contender() const;

 private:
  lab::Session& session_;
  lab::Mount& mount_;
};

}  // namespace tailorfs::bench
