#include <algorithm>
#include <cstdlib>

#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/base/time.h"
#include "common/base/version.h"
#include "common/security/token.h"
#include "kestrelfs/admin.h"
#include "tools/cli/doctor/checks.h"

namespace kestrelfs::cli {

namespace {

using Level = Diagnosis::Level;

Diagnosis NotConnected(const absl::Status& cause) {
  const bool refused = ErrorNumber(cause) == EACCES;
  return {"cluster", Level::kFailure, security::WithoutSecrets(FromAbsl(cause.message())),
          refused
              ? "Ask an admin to run 'kestrelfs token create', and put the token in "
                "KESTRELFS_TOKEN or name its file in KESTRELFS_TOKEN_FILE."
              : "Start 'kestrelfs serve FOLDER', or name the cluster in --addr or KESTRELFS_ADDR."};
}

void CheckReach(const Client& client, const std::vector<ServerProbe>& servers,
                std::vector<Diagnosis>& found) {
  if (std::ranges::all_of(servers, &absl::Status::ok, &ServerProbe::health))
    return found.push_back(
        {"cluster", Level::kOk,
         Cat("all ", servers.size(), " servers of ", Printable(client.address()), " answer")});
  for (const ServerProbe& server : servers) {
    if (server.health.ok()) continue;
    found.push_back({"cluster", Level::kFailure,
                     Cat(server.name, " does not answer: ", server.health.message()),
                     Cat("A client talks to every server. Start it, or let this machine reach ",
                         Printable(server.address), " through the firewall.")});
  }
}

Diagnosis CheckClocks(const std::vector<ServerProbe>& servers) {
  auto distance = [](const ServerProbe& server) {
    return std::chrono::abs(server.clock_lead.value_or(Duration()));
  };
  const ServerProbe& worst = *std::ranges::max_element(servers, {}, distance);
  const auto seconds = std::chrono::round<std::chrono::seconds>(distance(worst));
  if (seconds < std::chrono::seconds(2))
    return {"clock", Level::kOk, "no server that has answered is over 2 s from this machine"};
  return {"clock", seconds < std::chrono::minutes(1) ? Level::kWarning : Level::kFailure,
          Cat("the clock of ", worst.name, " is ", seconds.count(), " s ",
              worst.clock_lead > Duration() ? "ahead of" : "behind", " this machine's"),
          "Files' times, tokens, gc and buckets go by it. Run chrony or systemd-timesyncd on all "
          "machines."};
}

Diagnosis CheckReleases(const std::vector<ServerProbe>& servers) {
  const auto other = std::ranges::find_if(servers, [](const ServerProbe& server) {
    return server.release && *server.release != kVersion;
  });
  if (other == servers.end())
    return {"versions", Level::kOk,
            Cat("this machine and the metadata servers that have answered run ", kVersion)};
  const std::string release = other->release.value_or("");
  return {"versions", Level::kWarning,
          Cat(other->name, " runs ", release.empty() ? "an earlier release" : Printable(release),
              ", and this machine ", kVersion),
          "An older client works with newer servers. Upgrade the servers first, and then the "
          "clients and mounts."};
}

}  // namespace

std::vector<Diagnosis> CheckCluster(const std::string& address, const ClientOptions& options) {
  const absl::StatusOr<std::unique_ptr<Client>> client = Client::Connect(address, options);
  if (!client.ok()) return {NotConnected(client.status())};
  const absl::StatusOr<std::vector<ServerProbe>> servers = Admin(**client).ProbeServers();
  if (!servers.ok()) return {NotConnected(servers.status())};
  std::vector<Diagnosis> found;
  CheckReach(**client, *servers, found);
  found.push_back(CheckClocks(*servers));
  found.push_back(CheckReleases(*servers));
  return found;
}

}  // namespace kestrelfs::cli
