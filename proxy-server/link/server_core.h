#pragma once

#include "proxy-server/consistency/consistency.h"
#include "proxy-server/export/export.h"
#include "proxy-server/link/served_calls.h"
#include "proxy-server/locks/lock_service.h"
#include "proxy-server/sharing/referrer.h"
#include "proxy-server/stores/atomic_writes.h"
#include "proxy-server/stores/snapshots.h"

namespace tailorfs {

// What serves the operations of all clients.
struct ServerCore {
  Runtime& runtime;
  Export& files;
  AtomicWrites& stores;
  Snapshots& snapshots;
  Consistency& model;
  const ServerOptions& options;
  ServerWaits& waits;
  LockService& locks;
  Referrer referrer{runtime};
};

}  // namespace tailorfs
