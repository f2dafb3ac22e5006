#include "sessions/report/status_report.h"

#include <fmt/format.h>

#include "rpc/nfs/nfs_codec.h"
#include "sessions/config/settings.h"

namespace tailorfs {
namespace {

std::string identity_name(const Identity& identity) {
  if (identity.rule == Identity::Rule::fixed) return fmt::format("{}:{}", identity.uid, identity.gid);
  return identity.rule == Identity::Rule::pass ? "pass" : "squash-root";
}

WriteBack most_write_back(Model model) {
  if (model == Model::delegation) return WriteBack::all;
  return model == Model::polling ? WriteBack::data : WriteBack::none;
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
  report.proxy = ClientReport{.status = std::move(status),
                              .server = settings.client.server,
                              .cache_dir = settings.client.cache_dir,
                              .write_back = std::string(write_back_name(write_back))};
  return report;
}

StatusReport server_report(const Settings& settings, Presence presence, Duration uptime, ServerStatus status) {
  StatusReport report = common_report(settings, std::move(presence), uptime, status.terms, status.origin_calls);
  report.proxy = ServerReport{.status = std::move(status), .origin = settings.server.origin};
  return report;
}

}  // namespace tailorfs
