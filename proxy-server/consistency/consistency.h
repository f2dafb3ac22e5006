#pragma once

#include <memory>
#include <vector>

#include "proxy-server/api/server_options.h"
#include "proxy-server/api/server_status.h"
#include "proxy-server/export/inspector.h"
#include "rpc/link/shared_trees.h"
#include "rpc/transport/channel.h"

namespace tailorfs {

// The server's half of a consistency model. Each operation passes `admit`, the export and `conclude`, in that order.
// The defaults keep no state, which is all that close-to-open needs.
class Consistency : public FileObserver {
 public:
  // What an operation is about to do to the content of a file.
  struct Touch {
    enum class Kind : uint8_t { read, write, replay };
    Handle file;
    Kind kind = Kind::read;
    ByteRange range = ByteRange::everything();
  };
  struct Admission {
    Status status = Status::ok;
    std::optional<link::DirtyAttributes> dirty;  // For a read: another client is still flushing other parts.
    std::shared_ptr<void> hold;                  // Keep it until the operation is concluded.
  };

  struct Mention {
    Handle file;
    Attributes* attributes;
    bool bound;  // They belong with the reply's data or change, so newer ones must not replace them.
  };
  // What a reply is about to tell a client.
  struct Conclusion {
    std::vector<Handle> changed;
    std::vector<Mention> mentions;
    std::optional<Handle> written;  // The client is likely to write more of it.
  };

  virtual void join(const link::HelloArgs& /*hello*/, const std::shared_ptr<Channel>& /*channel*/) {}
  virtual void leave(ClientId /*client*/) {}
  virtual Task<link::GetinvReply> poll(ClientId client, link::GetinvArgs args);
  virtual void reclaim(ClientId /*client*/, const link::ReclaimArgs& /*files*/) {}

  virtual Task<Admission> admit(Caller caller, std::optional<Touch> touch);
  // Waits until the reply may go, and sets the grants in it.
  virtual Task<void> conclude(Caller caller, Conclusion conclusion);

  // For models that let a client hold a file with Grant::all.
  virtual Task<std::vector<Grant>> delegate(ClientId to, link::TakeArgs args);
  virtual void take_return(ClientId /*from*/, const link::ReturnArgs& /*args*/) {}
  // Asks the file's writer to return it with its tree, and waits while that goes quickly. It may stay the writer.
  virtual Task<void> ask_to_yield(Handle /*file*/) { co_return; }
  // The client is about to create the file, and has held it from its birth.
  virtual void adopt(const Handle& /*file*/, ClientId /*by*/) {}
  // Waits until its holder has flushed the changes to its names and attributes, and delays no more.
  virtual Task<void> release(Handle /*file*/) { co_return; }
  // Whether no other client may have delayed changes to the file. If one may, it is asked for them meanwhile.
  virtual bool make_way(const Handle& /*file*/, ClientId /*for_client*/) { return true; }
  virtual bool is_writer(const Handle& /*file*/, ClientId /*client*/) { return false; }

  void seen(const Handle& /*file*/, const Attributes* /*attributes*/) override {}
  void changed(const Handle& /*file*/, const Attributes* /*attributes*/, ClientId /*by*/) override {}

  virtual void report(ServerStatus& /*status*/) const {}
};

// All of it outlives the model.
struct ModelContext {
  Runtime& runtime;
  KeyValueStore& store;
  Inspector& inspector;
  LogicalClock& clock;
  const ServerOptions& options;
};

std::unique_ptr<Consistency> make_consistency(const ModelContext& context);
std::unique_ptr<Consistency> make_polling(const ModelContext& context);
std::unique_ptr<Consistency> make_delegation(const ModelContext& context);

}  // namespace tailorfs
