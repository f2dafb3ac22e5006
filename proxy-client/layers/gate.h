#pragma once

#include "proxy-client/api/client_file_system.h"
#include "proxy-client/cache/metadata_cache.h"
#include "proxy-client/link/outage_watch.h"

namespace tailorfs {

// Where every call of a front enters the client, and is counted.
//
// The server enforces `identity` and `read_only`. The gate applies them too, so that all below it decides as the server
// will, and never delays a change that would be refused. It must pass on every member of ClientFileSystem.
class Gate final : public FileSystemOf<Gate, ClientFileSystem> {
 public:
  struct Parts {
    Runtime& runtime;
    Link& link;
    KeyValueStore& store;
    MetadataCache& metadata;
    ClientFileSystem& files;
  };

  Gate(Parts parts, const ClientOptions& options);

  // Call it with each answer to HELLO.
  void welcome(const link::HelloReply& welcome);
  // The top of the export, as the server last gave it.
  std::optional<Handle> last_root() const;
  // Whether the cache should answer without the server's leave.
  bool is_offline() const { return outages_ && outages_->is_away(); }
  // Waits until the session's terms are known.
  Task<Credential> identity_of(Credential caller);
  void report(ClientStatus& status) const;

  Task<Handle> root() override;
  Task<FileReply> getattr(Caller caller, Handle file, Use use) override;
  Task<LookupReply> lookup(Caller caller, LookupArgs args, Use use) override;
  Duration lifetime(const Handle& file) override { return parts_.files.lifetime(file); }
  void attach(KernelCache* kernel) override { parts_.files.attach(kernel); }
  bool has_lost(const Handle& file) override { return parts_.files.has_lost(file); }
  void forget_loss(const Handle& file) override { parts_.files.forget_loss(file); }
  void note_lost_write(const Handle& file, Status why) override;
  bool holds_whole_files() const override { return parts_.files.holds_whole_files(); }
  Task<OpenedCopy> open_copy(Caller caller, Handle file, bool truncates) override;

  template <class Args>
  Task<typename Args::Reply> serve(Caller caller, Args args, Use use = Use::open);

 private:
  // What the server last said, which must be known to start without it.
  struct Memory {
    Handle root;
    Model model = Model::close_to_open;
    Identity identity;
    bool read_only = false;

    static auto fields(auto& self) { return std::tie(self.root, self.model, self.identity, self.read_only); }
  };

  Task<Handle> find_root();
  template <class Args>
  Task<typename Args::Reply> admit(Caller caller, Args args, Use use);
  template <class Args>
  Task<typename Args::Reply> pass_on(Caller caller, Args args, Use use);
  std::string path_of(const Handle& file);
  template <class Args>
  std::vector<std::string> paths_in(const Args& args);

  Parts parts_;
  std::function<void(const AccessRecord&)> on_access_;
  std::function<void(const std::string&, Status)> on_lost_write_;
  std::unique_ptr<OutageWatch> outages_;  // Only for Offline::read.
  std::optional<Memory> memory_;
  bool welcomed_ = false;
  OperationCounts counts_;
  uint64_t bytes_read_ = 0;
  uint64_t bytes_written_ = 0;
};

}  // namespace tailorfs
