#include "common/rpc/server_resources.h"

#include <thread>

#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/version.h"
#include "common/rpc/blob_protocol.h"
#include "common/rules/formats.h"
#include "proto/rpc.pb.h"

namespace kestrelfs::rpc {

namespace {

std::string OpName(size_t kind) {
  const auto* const field = v1::Op::descriptor()->FindFieldByNumber(static_cast<int>(kind));
  return field == nullptr ? "unknown" : std::string(field->name());
}

std::string VerbName(size_t kind) {
  return kind < kVerbNames.size() ? kVerbNames[kind] : "unknown";
}

void ReportResources(ServerResources& resources, MetricsReport& report) {
  report.Gauge("build_info", "The release, as a label", {{"version", std::string(kVersion)}}, 1);
  report.Gauge("message_memory_bytes", "Requests in progress and unsent replies", {},
               resources.memory);
  report.Gauge("message_memory_cap_bytes", "Past this, the largest callers are refused", {},
               resources.memory_cap);
  for (const RoleMetrics* metrics : {&resources.mnode, &resources.coordinator, &resources.store})
    metrics->Report(report);
  resources.accounts.Report(report);
  if (resources.draining) report.health.Update(Error(ESHUTDOWN, "the server is stopping"));
  if (!resources.authority.installed())
    report.health.Update(resources.authority.Admit("").status());
}

}  // namespace

void RoleMetrics::Report(MetricsReport& report) const {
  if (!in_use) return;
  const MetricsReport::Labels role = {{"role", role_}};
  report.Gauge("connections", "Open streams or connections", role, connections);
  report.Counter("refused_tokens_total", "Connections turned down for their tokens", role,
                 refused_tokens);
  report.Counter("overloads_total", "Messages refused, and callers cut off, at a limit", role,
                 overloads);
  report.Distribution("batch_size", "Operations in a message", role, batch, 1);
  for (size_t kind = 0; kind < kKinds; ++kind) {
    const Histogram& latency = kinds_[kind].latency;
    if (latency.count() == 0) continue;
    const MetricsReport::Labels labels = {{"role", role_}, {"op", name_of_(kind)}};
    report.Counter("operations_total", "Operations answered", labels, latency.count());
    report.Counter("operation_errors_total", "Those that gave an errno", labels,
                   kinds_[kind].failures);
    report.Distribution("operation_seconds", "From an operation's arrival to its answer", labels,
                        latency, 1e-6);
  }
}

ServerResources::ServerResources()
    : mnode("mnode", OpName),
      coordinator("coordinator", OpName),
      store("store", VerbName),
      id_(RandomId()),
      source_(metrics, [this](MetricsReport& report) { ReportResources(*this, report); }) {}

v1::Process ServerResources::Describe(bool with_clients) {
  v1::Process process;
  process.set_id(id_);
  process.set_release(std::string(kVersion));
  process.set_format(rules::kNewestFormat);
  if (with_clients) accounts.Describe(process);
  return process;
}

void ServerResources::Drain(Duration patience) {
  draining = true;
  constexpr std::chrono::milliseconds kPause{10};
  for (const Instant limit = Now() + patience; client_work > 0 && Now() < limit;)
    std::this_thread::sleep_for(kPause);
  std::this_thread::sleep_for(2 * kPause);  // The last answers are on their way out.
}

}  // namespace kestrelfs::rpc
