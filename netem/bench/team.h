#pragma once

#include "netem/bench/run.h"
#include "test/lab/session.h"

namespace tailorfs::bench {

// A session with the `team` profile, and two FUSE mounts that each have a link of their own.
class Team {
 public:
  class Member {
   public:
    Member(lab::Session& session, netem::LinkShape shape);

    lab::Mount& mount() { return mount_; }
    lab::Wan& wan() { return wan_; }
    // Runs a script at the top of the mount, and gives its output.
    std::string shell(const std::string& script) const;

   private:
    lab::Wan wan_;
    lab::Mount& mount_;
  };

  // It exports `origin`, or else a new folder.
  explicit Team(const Run& run, const std::string& origin = "");

  Member& first() { return first_; }
  Member& second() { return second_; }
  pid_t server() { return session_.server().pid(); }
  // The calls and bytes are the member's. CPU time and memory are those of its client and of the server.
  Contender contender(Member& member);
  Measurement measure(Member& member, const std::string& workload, const std::string& script);
  // Flushes the first client. Then `script` must print `expected`, both at the origin and through the second.
  void require_everywhere(const std::string& script, const std::string& expected);

 private:
  lab::Session session_;
  Member first_;
  Member second_;
};

// The time that so many bytes take on the run's link.
double link_seconds(const Run& run, uint64_t bytes);

}  // namespace tailorfs::bench
