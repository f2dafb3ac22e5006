#include "sessions/report/status_report.h"

#include <fmt/format.h>

#include "rpc/link/wait_reason.h"
#include "rpc/nfs/nfs_codec.h"
#include "sessions/config/settings.h"

namespace tailorfs {
namespace {

std::string identity_name(const Identity& identity) {
  if (identity.rule == Identity::Rule::fixed) return fmt::format("{}:{}", identity.uid, identity.gid);
  return identity.rule == Identity::Rule::pass ? "pass" : "squash-root";
}

WriteBack most_write_back(Model model) {
  if (model == Model::delegation) return WriteBack::until_sync;
  return model == Model::polling ? WriteBack::data : WriteBack::none;
}

// An outage says nothing of the settings.
bool changes_dominate(const Waits& waits) {
  const WaitTotal& changes = waits.causes.at(std::string(cause_name(WaitCause::changes)));
  return changes.time >= 1s && std::ranges::none_of(waits.causes, [&](const auto& other) {
           return other.second.time > changes.time && other.first != cause_name(WaitCause::no_link);
         });
}

std::optional<std::string> advice_for(const ClientStatus& status, const SessionTerms& terms, WriteBack write_back) {
  constexpr uint64_t kLeastCacheToDelay = 4 * MiB;
  if (!status.waits || terms.read_only || !changes_dominate(status.waits->waits)) return std::nullopt;
  const std::string finding = "programs wait mostly for round trips for changes; ";
  if (terms.model != Model::delegation)
    return finding + "only a session with `consistency: delegation` can delay them all, and the server sets that";
  if (status.cache_size < kLeastCacheToDelay)
    return finding + "delaying them needs a `client.cache_size` of 4MiB or more";
  if (write_back != WriteBack::none && write_back != WriteBack::data) return std::nullopt;
  return finding + "`client.write_back: until-sync`, as in `profile: team`, would remove them";
}

StatusReport common_report(const Settings& settings, Presence presence, Duration uptime, const SessionTerms& terms,
                           const OperationCounts& counts) {
  StatusReport report{.presence = std::move(presence),
                      .uptime = uptime,
                      .session = settings.session,
                      .profile = settings.profile,
                      .consistency = std::string(model_name(terms.model)),
                      .identity = identity_name(terms.identity),
                      .read_only = terms.read_only};
  for (const auto& [procedure, count] : counts) report.operations.emplace(nfs::procedure_name(procedure), count);
  return report;
}

}  // namespace

StatusReport client_report(const Settings& settings, Presence presence, Duration uptime, ClientStatus status) {
  const SessionTerms terms = status.last_terms.value_or(settings.terms);
  const WriteBack write_back = std::min(most_write_back(terms.model), settings.client.write_back);
  StatusReport report = common_report(settings, std::move(presence), uptime, terms, status.operations);
  std::optional<std::string> advice = advice_for(status, terms, write_back);
  report.proxy = ClientReport{.status = std::move(status),
                              .server = settings.client.server,
                              .cache_dir = settings.client.cache_dir,
                              .write_back = std::string(write_back_name(write_back)),
                              .advice = std::move(advice)};
  return report;
}

StatusReport server_report(const Settings& settings, Presence presence, Duration uptime, ServerStatus status) {
  StatusReport report = common_report(settings, std::move(presence), uptime, status.terms, status.origin_calls);
  report.proxy = ServerReport{.status = std::move(status), .origin = settings.server.origin};
  return report;
}

void hide_paths_of_others(StatusReport& report, uint32_t uid) {
  ClientReport* client = std::get_if<ClientReport>(&report.proxy);
  if (client == nullptr) return;
  ClientStatus& status = client->status;
  if (!status.flush_trouble.empty())
    status.flush_trouble = "delayed changes cannot be flushed; root's `tailorfs status` says why";
  if (status.locks) {
    for (LockStatus::Listed& holder : status.locks->holders) holder.path.clear();
    for (LockStatus::Listed& waiter : status.locks->waiters) waiter.path.clear();
    status.locks->rights.clear();
  }
  if (!status.waits) return;
  for (WaitingCall& call : status.waits->waits.calls) {
    if (call.uid != uid) call.path.reset();
  }
}

}  // namespace tailorfs
