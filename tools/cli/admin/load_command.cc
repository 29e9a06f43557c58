#include <nlohmann/json.hpp>

#include "absl/strings/str_format.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "kestrelfs/admin.h"
#include "tools/cli/admin/move_json.h"
#include "tools/cli/commands.h"

namespace kestrelfs::cli {

namespace {

Json LoadJson(const LoadReport& report) {
  const ServiceTimes& times = report.service_times;
  Json json = {{"total", ActivityJson(report.total)},
               {"busy_seconds", report.busy_seconds},
               {"service_seconds",
                {{"read", times.read},
                 {"write", times.write},
                 {"listing", times.listing},
                 {"listed_item", times.listed_item},
                 {"forward", times.forward},
                 {"moved_inode", times.moved_inode}}},
               {"subtrees", Json::array()},
               {"names", Json::array()}};
  for (const LoadReport::Subtree& subtree : report.subtrees) {
    Json& added = json["subtrees"].emplace_back(ActivityJson(subtree.activity));
    SetBytes(added, "path", subtree.path);
    added["benefit"] = subtree.benefit;
    for (size_t i = 0; i < kFeatureNames.size(); ++i)
      added["features"][std::string(kFeatureNames[i])] = subtree.features[i];
  }
  for (const LoadReport::Name& name : report.names)
    SetBytes(json["names"].emplace_back(ActivityJson(name.activity)), "name", name.name);
  return json;
}

void PrintLoadReport(const LoadReport& report) {
  std::vector<std::vector<std::string>> rows = {{"MNODE", "BUSY"}};
  for (const double busy : report.busy_seconds)
    rows.push_back({Cat(rows.size() - 1), absl::StrFormat("%.1f ms", 1e3 * busy)});
  PrintTable(rows);
  auto print = [&](const char* heading, const auto& listed, auto text) {
    rows = {{"READS", "WRITES", "LISTINGS", "BUSY", heading}};
    for (const auto& one : listed) {
      const Activity& activity = one.activity;
      rows.push_back(
          {absl::StrFormat("%.0f", activity.reads), absl::StrFormat("%.0f", activity.writes),
           absl::StrFormat("%.0f", activity.listings),
           absl::StrFormat("%.1f ms", 1e3 * activity.busy_seconds), ForDisplay(one.*text)});
    }
    PrintLine("");
    PrintTable(rows);
  };
  print("SUBTREE", report.subtrees, &LoadReport::Subtree::path);
  print("NAME", report.names, &LoadReport::Name::name);
}

}  // namespace

absl::Status ShowLoad(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(LoadReport report, Admin(invocation.client()).Load(arguments.reset));
  report.subtrees.resize(std::min(report.subtrees.size(), arguments.top));
  report.names.resize(std::min(report.names.size(), arguments.top));
  arguments.json ? PrintJson(LoadJson(report)) : PrintLoadReport(report);
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
