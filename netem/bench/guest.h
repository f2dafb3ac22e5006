#pragma once

#include <memory>

#include "netem/bench/run.h"
#include "test/lab/session.h"

// Mounts by the Linux NFS client, in the guest of netem/guest. Only the client's side is emulated: the proxy server,
// nfs-ganesha and the relays run on the host.
namespace tailorfs::bench {

// Fetches the guest's kernel, which cannot be done from inside the sandbox.
void prepare_guest();

// A running guest, with knfsd. It sees the host's files, and does not notice changes to those that it has seen.
class Guest {
 public:
  // The folder in the guest that knfsd exports. It starts empty.
  static constexpr const char* kExport = "/run/disk/export";

  Guest();
  Guest(const Guest&) = delete;
  Guest& operator=(const Guest&) = delete;
  ~Guest();

  // Gives the output and errors of a script that must succeed. It may call the functions of guest.sh. Several threads
  // may be in here at once.
  std::string shell(const std::string& script) const;
  // Adds up what a command of guest.sh prints of calls.
  lab::Calls counted_by(const std::string& command) const;
  // The host's port that leads to knfsd.
  uint16_t knfsd_port() const { return knfsd_port_; }
  // For a proxy server on the host.
  lab::Endpoint knfsd(const std::string& folder) const { return {folder, knfsd_port_, mountd_port_}; }
  // Gives a port of the host that leads to its port `target`, by way of tc netem in the guest. It leads there until the
  // next call.
  uint16_t through_netem(uint16_t target, netem::LinkShape shape, double loss_percent) const;
  // On that way, since it was last set up.
  uint64_t lost_packets() const;
  // Runs `script`, and takes its time in the guest.
  Measurement measure(const Contender& contender, const std::string& workload, const std::string& script) const;

 private:
  uint16_t shell_port_ = lab::unused_port();
  uint16_t knfsd_port_ = lab::unused_port();
  uint16_t mountd_port_ = lab::unused_port();
  uint16_t netem_port_ = lab::unused_port();
  lab::Process machine_;
};

// A new mount in the guest, with nothing cached.
class GuestMount {
 public:
  // Made by `tailorfs mount`, for a new client of `session`, which must have a relay. `via` is "nfs" or "fuse".
  GuestMount(const Guest& guest, lab::Session& session, const std::string& via = "nfs");
  // Of knfsd, across a relay if there is a `link`. `options` name the version, and may name other ports.
  GuestMount(const Guest& guest, std::string name, const std::string& options, std::optional<netem::LinkShape> link);
  // Of nfs-ganesha. `options` name the version.
  GuestMount(const Guest& guest, const lab::Endpoint& server, const std::string& options, netem::LinkShape link);
  GuestMount(const GuestMount&) = delete;
  GuestMount& operator=(const GuestMount&) = delete;
  ~GuestMount();

  const std::string& path() const { return path_; }
  // Those in force, without addresses.
  std::string options() const;
  // Runs `script` at the top of the mount. Its time is taken in the guest.
  Measurement measure(const std::string& workload, const std::string& script) const;

 private:
  void mount_nfs(const std::string& source, const std::string& options);

  const Guest& guest_;
  std::string path_ = fmt::format("/run/disk/mount{}", lab::unused_port());
  std::unique_ptr<lab::Wan> wan_;
  Contender contender_;
};

}  // namespace tailorfs::bench
