#include <pwd.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <cstdio>
#include <thread>

#include "absl/strings/str_format.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "kestrelfs/admin.h"
#include "nlohmann/json.hpp"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {
namespace {

enum class Grouping { kJob, kUser, kClient };

Json AmountsJson(const ClientLoad::Amounts& amounts, bool whole) {
  auto number = [&](double value) {
    return whole ? Json(static_cast<uint64_t>(value)) : Json(value);
  };
  return {{"calls", number(amounts.calls)},
          {"blobs", number(amounts.blobs)},
          {"read_bytes", number(amounts.read_bytes)},
          {"written_bytes", number(amounts.written_bytes)},
          {"delayed_seconds", amounts.delayed_seconds}};
}

Json LatencyJson(const std::optional<ClientLoad::Latency>& latency) {
  return latency ? Json({{"median", latency->median}, {"p99", latency->p99}}) : Json();
}

Json LoadsJson(const std::vector<ClientLoad>& loads, Grouping grouping) {
  Json json = Json::array();
  for (const ClientLoad& load : loads) {
    Json& row = json.emplace_back();
    if (grouping != Grouping::kUser) SetBytes(row, "job", load.job);
    row["uid"] = load.uid;
    if (grouping == Grouping::kClient) SetBytes(row, "host", load.host);
    grouping == Grouping::kClient ? row["pid"] = load.pid : row["clients"] = load.clients;
    if (load.others) row["others"] = true;
    row.update(AmountsJson(load.total, /*whole=*/true));
    row.update({{"per_second", AmountsJson(load.per_second, /*whole=*/false)},
                {"call_seconds", LatencyJson(load.call_latency)},
                {"blob_seconds", LatencyJson(load.blob_latency)}});
  }
  return json;
}

void PrintViewAsJson(const LoadView& view) {
  Json json = {{"seconds", view.seconds},
               {"jobs", LoadsJson(view.jobs, Grouping::kJob)},
               {"users", LoadsJson(view.users, Grouping::kUser)},
               {"clients", LoadsJson(view.clients, Grouping::kClient)},
               {"subtrees", Json::array()},
               {"missing", view.missing}};
  for (const SubtreeLoad& subtree : view.subtrees) {
    Json& row = json["subtrees"].emplace_back();
    SetBytes(row, "path", subtree.path);
    row.update({{"reads", subtree.reads}, {"writes", subtree.writes}});
  }
  PrintLine(json.dump(-1, ' ', /*ensure_ascii=*/false, Json::error_handler_t::replace));
}

std::string NameOfUser(uint32_t uid) {
  std::array<char, 4096> strings;
  passwd entry;
  passwd* found = nullptr;
  getpwuid_r(uid, &entry, strings.data(), strings.size(), &found);
  return found == nullptr ? Cat(uid) : Printable(found->pw_name);
}

std::string LatencyText(const std::optional<ClientLoad::Latency>& latency) {
  auto text = [](double seconds) {
    return absl::StrFormat("%.*f", seconds < 0.01 ? 2 : 0, 1e3 * seconds);
  };
  return latency ? Cat(text(latency->median), " / ", text(latency->p99)) : "-";
}

std::string RateText(double value) { return absl::StrFormat("%.0f", value); }

void PrintLoads(const std::vector<ClientLoad>& loads, Grouping grouping) {
  const bool of_clients = grouping == Grouping::kClient;
  std::vector<std::vector<std::string>> rows = {{"USER", of_clients ? "CLIENT" : "CLIENTS",
                                                 "CALLS/S", "CALL MS", "READ/S", "WRITTEN/S",
                                                 "DATA MS", "LIMITED"}};
  if (grouping != Grouping::kUser) rows.front().insert(rows.front().begin(), "JOB");
  for (const ClientLoad& load : loads) {
    const ClientLoad::Amounts& rates = load.per_second;
    const std::string client =
        load.others ? "(others)"
                    : Cat(Printable(load.host), load.pid == 0 ? "" : Cat(":", load.pid));
    rows.push_back({load.others && !of_clients ? "(others)" : NameOfUser(load.uid),
                    of_clients ? client : Cat(load.clients), RateText(rates.calls),
                    LatencyText(load.call_latency),
                    HumanBytes(static_cast<uint64_t>(rates.read_bytes)),
                    HumanBytes(static_cast<uint64_t>(rates.written_bytes)),
                    LatencyText(load.blob_latency), rates.delayed_seconds > 0 ? "yes" : "no"});
    if (grouping != Grouping::kUser)
      rows.back().insert(rows.back().begin(), load.job.empty() ? "-" : Printable(load.job));
  }
  PrintLine("");
  PrintTable(rows);
}

void PrintView(const LoadView& view) {
  if (isatty(STDOUT_FILENO) != 0) std::fputs("\x1b[H\x1b[2J", stdout);
  PrintLine(Cat(TimeText(WallNanos()), "  times are the median / p99 on the servers"));
  PrintLoads(view.jobs, Grouping::kJob);
  PrintLoads(view.users, Grouping::kUser);
  PrintLoads(view.clients, Grouping::kClient);
  std::vector<std::vector<std::string>> rows = {{"READS/S", "WRITES/S", "SUBTREE"}};
  for (const SubtreeLoad& subtree : view.subtrees)
    rows.push_back({RateText(subtree.reads), RateText(subtree.writes), Printable(subtree.path)});
  PrintLine("");
  PrintTable(rows);
  for (const std::string& missing : view.missing) PrintLine(Cat("not counted: ", missing));
}

}  // namespace

absl::Status ShowTop(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<Monitor> monitor,
                       Admin(invocation.client()).NewMonitor());
  const bool goes_on = arguments.watch || isatty(STDOUT_FILENO) != 0;
  const uint64_t count = arguments.count.value_or(goes_on ? UINT64_MAX : 1);
  for (uint64_t shown = 0; shown < count && std::fflush(stdout) == 0; ++shown) {
    std::this_thread::sleep_for(FromSeconds(arguments.interval_seconds));
    absl::StatusOr<LoadView> view = monitor->Next();
    if (count == 1 || ErrorNumber(view.status()) == EACCES) KFS_RETURN_IF_ERROR(view.status());
    if (!view.ok()) view = LoadView{.missing = {std::string(view.status().message())}};
    for (std::vector<ClientLoad>* loads : {&view->jobs, &view->users, &view->clients})
      loads->resize(std::min(loads->size(), arguments.top));
    view->subtrees.resize(std::min(view->subtrees.size(), arguments.top));
    (arguments.json ? PrintViewAsJson : PrintView)(*view);
  }
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
