#include "netem/bench/workloads.h"

#include <poll.h>

#include <filesystem>

#include "common/base/bytes.h"
#include "test/lab/files.h"
#include "test/lab/nfs_steps.h"

namespace tailorfs::bench {
namespace {

void add_tree(lab::NfsCaller& nfs, const lab::FileHandle& folder, TreeDigest& digest) {
  for (const lab::ListedEntry& entry : lab::list(nfs, folder)) {
    if (entry.attributes.type == NF3DIR) add_tree(nfs, entry.handle, digest);
    if (entry.attributes.type == NF3REG) digest.add(lab::open_and_read(nfs, entry.handle));
  }
}

struct Pipeline {
  uint64_t size = 0;
  bool connected = false;
  int answered = 0;
};

void on_connected(rpc_context* /*context*/, int status, void* /*data*/, void* pipeline) {
  require_right(status == RPC_STATUS_SUCCESS, "the connection");
  static_cast<Pipeline*>(pipeline)->connected = true;
}

void on_attributes(rpc_context* /*context*/, int status, void* data, void* private_data) {
  auto& pipeline = *static_cast<Pipeline*>(private_data);
  const auto* results = static_cast<const GETATTR3res*>(data);
  require_right(status == RPC_STATUS_SUCCESS && results->status == NFS3_OK &&
                    results->GETATTR3res_u.resok.obj_attributes.size == pipeline.size,
                "the answer to GETATTR");
  ++pipeline.answered;
}

void serve_once(rpc_context* context) {
  pollfd socket = {.fd = rpc_get_fd(context), .events = static_cast<short>(rpc_which_events(context))};
  if (poll(&socket, 1, lab::kPatience / 1ms) <= 0 || rpc_service(context, socket.revents) < 0) {
    lab::fail("pipelined calls get no answer");
  }
}

}  // namespace

void TreeDigest::add(std::string_view content) {
  ++files;
  bytes += content.size();
  hash += std::hash<std::string_view>()(content);
}

TreeDigest read_tree(lab::NfsCaller& nfs, const lab::FileHandle& folder) {
  TreeDigest digest;
  add_tree(nfs, folder, digest);
  return digest;
}

TreeDigest read_tree(const std::string& folder) {
  TreeDigest digest;
  for (const auto& entry : std::filesystem::recursive_directory_iterator(folder)) {
    if (!entry.is_symlink() && entry.is_regular_file()) digest.add(lab::read_file(entry.path()));
  }
  return digest;
}

void write_and_commit(lab::NfsCaller& nfs, const std::string& name, std::string_view content) {
  const lab::FileHandle file = lab::put(nfs, name, content, UNSTABLE);
  require_right(nfs.commit(file).status == NFS3_OK, "the answer to COMMIT");
}

void pipeline_getattrs(uint16_t port, lab::FileHandle file, uint64_t size, int count, int depth) {
  Pipeline pipeline = {.size = size};
  const std::unique_ptr<rpc_context, void (*)(rpc_context*)> context(rpc_init_context(), rpc_destroy_context);
  lab::check_call(rpc_connect_async(context.get(), lab::kLoopback, port, on_connected, &pipeline), "connecting");
  while (!pipeline.connected) serve_once(context.get());

  GETATTR3args arguments = {{{static_cast<u_int>(file.size()), file.data()}}};
  for (int sent = 0; pipeline.answered < count; serve_once(context.get())) {
    for (; sent < std::min(count, pipeline.answered + depth); ++sent) {
      lab::check_call(rpc_nfs3_getattr_async(context.get(), on_attributes, &arguments, &pipeline), "sending GETATTR");
    }
  }
}

}  // namespace tailorfs::bench
