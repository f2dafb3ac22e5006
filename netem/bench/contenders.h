#pragma once

#include "netem/bench/run.h"
#include "netem/lab/nfs_caller.h"
#include "netem/lab/session.h"

namespace tailorfs::bench {

Contender local_disk();

// The rival: libnfs straight to nfs-ganesha as it is shipped, across a relay if there is a `link`.
class PlainNfs {
 public:
  PlainNfs(const std::string& folder, std::optional<netem::LinkShape> link);

  lab::NfsCaller& nfs() { return nfs_; }
  Contender contender();

 private:
  lab::Endpoint endpoint() const;

  lab::Ganesha ganesha_;
  std::unique_ptr<lab::Wan> wan_;
  lab::NfsCaller nfs_;
};

// libnfs in front of a new client of `session`, which must have a relay.
class ThroughNfs {
 public:
  explicit ThroughNfs(lab::Session& session, const lab::Settings& settings = {});

  lab::NfsCaller& nfs() { return nfs_; }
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
