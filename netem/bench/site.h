#pragma once

#include <list>

#include "netem/bench/guest.h"

namespace tailorfs::bench {

// Makes a new way to a port of this machine, and gives the port at which it starts.
using Route = std::function<uint16_t(uint16_t target)>;

// Each way is a relay of its own, which lasts as long as the route.
Route relayed(netem::LinkShape shape);

// Clients that mount one folder, each across a link of its own, with nothing cached at first.
class Site {
 public:
  virtual ~Site() = default;

  // Runs `script` at the top of every mount at once, with the mount's number in $client. The time is the slowest one's,
  // and the calls and bytes are those of all.
  virtual Measurement measure(const std::string& workload, const std::string& script) = 0;
  // Runs `script` on the clients' machine, and gives its output.
  virtual std::string shell(const std::string& script) = 0;
  // For changes that are made beside the server.
  virtual lab::Endpoint near_endpoint() = 0;
};

// The Linux client in the guest, on nfs-ganesha. `options` are for mount, and may be empty.
class PlainSite final : public Site {
 public:
  PlainSite(const Guest& guest, const std::string& folder, const std::string& options, int clients, Route route);

  Measurement measure(const std::string& workload, const std::string& script) override;
  std::string shell(const std::string& script) override { return guest_.shell(script); }
  lab::Endpoint near_endpoint() override { return server_.endpoint(); }

 private:
  const Guest& guest_;
  lab::Ganesha server_;
  lab::Wan counter_;
  Route route_;
  std::string name_;
  std::list<GuestMount> mounts_;
};

// FUSE mounts of one session. `variant` follows our name in the tables. The calls are the server's count.
class OurSite final : public Site {
 public:
  OurSite(const std::string& variant, lab::SessionOptions options, int clients, Route route);

  Measurement measure(const std::string& workload, const std::string& script) override;
  std::string shell(const std::string& script) override;
  lab::Endpoint near_endpoint() override;
  // One more client across a link, on which `measure` runs nothing.
  const lab::Mount& add_outsider();

 private:
  Route route_;
  lab::Session session_;
  std::vector<std::string> paths_;
  std::optional<lab::Endpoint> near_;
  Contender contender_;
};

}  // namespace tailorfs::bench
