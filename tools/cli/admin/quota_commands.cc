#include <nlohmann/json.hpp>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "kestrelfs/admin.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"

namespace kestrelfs::cli {

absl::Status SetQuota(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  if (!arguments.max_bytes && !arguments.max_files)
    return invocation.WrongUsage("a quota needs --bytes or --files");
  return Admin(invocation.client())
      .SetQuota(arguments.paths.front(), {arguments.max_bytes, arguments.max_files});
}

absl::Status RemoveQuota(Invocation& invocation) {
  return Admin(invocation.client()).RemoveQuota(invocation.arguments().paths.front());
}

absl::Status ShowQuotas(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  const Admin admin(invocation.client());
  KFS_ASSIGN_OR_RETURN(
      const std::vector<QuotaStatus> quotas,
      arguments.paths.empty() ? admin.ListQuotas() : admin.QuotasOf(arguments.paths.front()));
  Json json = Json::array();
  std::vector<std::vector<std::string>> rows = {{"BYTES", "LIMIT", "FILES", "LIMIT", "PATH"}};
  for (const auto& [path, limits, bytes, files] : quotas) {
    Json& entry =
        json.emplace_back(Json{{"bytes", bytes},
                               {"max_bytes", limits.max_bytes ? Json(*limits.max_bytes) : Json()},
                               {"files", files},
                               {"max_files", limits.max_files ? Json(*limits.max_files) : Json()}});
    SetBytes(entry, "path", path);
    rows.push_back({HumanBytes(bytes), limits.max_bytes ? HumanBytes(*limits.max_bytes) : "-",
                    Cat(files), limits.max_files ? Cat(*limits.max_files) : "-", ForDisplay(path)});
  }
  arguments.json ? PrintJson(json) : PrintTable(rows);
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
