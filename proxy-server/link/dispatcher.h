#pragma once

#include "proxy-server/link/server_core.h"

namespace tailorfs {

// Takes each operation of one connection through the model's `admit`, the export and the model's `conclude`.
class Dispatcher {
 public:
  Dispatcher(ServerCore& core, const Channel& channel) : core_(core), channel_(channel) {}

  template <class Args>
  Task<typename Args::Reply> perform(Caller caller, Args args);
  Task<link::TreeReply> perform(Caller caller, link::TreeArgs args);
  Task<link::FetchReply> perform(Caller caller, link::FetchArgs args);
  Task<link::SeekReply> perform(Caller caller, link::SeekArgs args);
  Task<link::NamesReply> perform(Caller caller, link::NamesArgs args);
  Task<link::DelegateReply> perform(Caller caller, link::DelegateArgs args);
  Task<link::DelegateReply> perform(Caller caller, link::TakeArgs args);
  Task<Reply> perform(Caller caller, link::ReturnArgs args);
  Task<link::ChangesReply> perform(Caller caller, link::ChangesArgs args);

 private:
  Task<void> release(std::vector<Handle> files);

  ServerCore& core_;
  const Channel& channel_;
};

template <class Args>
concept Alters = Change<Args> || OneOf<Args, link::ReplayArgs, link::StoreArgs>;

}  // namespace tailorfs
