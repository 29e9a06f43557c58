#include "tools/node/etcd_member.h"

#include <unistd.h>

#include <algorithm>
#include <cstdlib>
#include <filesystem>

#include "absl/strings/str_split.h"
#include "common/base/log.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/security/token.h"

namespace kestrelfs::node {
namespace {

Child::Command EtcdCommand(const EtcdMember& member, const std::string& peers, const char* state) {
  const ClusterFile& file = member.file;
  // Variables, and not flags, since a release of etcd that lacks one only warns of it.
  Child::Command command{
      "etcd", member.program, {"etcd"}, EnvironmentWithout({"ETCD_", "no_proxy=", "NO_PROXY="})};
  auto set = [&](std::string_view name, std::string_view value) {
    command.environment.push_back(Cat("ETCD_", name, "=", value));
  };
  command.environment.emplace_back("NO_PROXY=*");
  set("NAME", member.host);
  set("DATA_DIR", member.folder);
  set("LISTEN_CLIENT_URLS", file.Url(member.listen, file.ports.etcd()));
  set("ADVERTISE_CLIENT_URLS", file.Url(member.host, file.ports.etcd()));
  set("LISTEN_PEER_URLS", file.Url(member.listen, file.ports.etcd_peers()));
  set("INITIAL_ADVERTISE_PEER_URLS", member.PeerUrl(member.host));
  set("INITIAL_CLUSTER", peers);
  set("INITIAL_CLUSTER_STATE", state);
  set("INITIAL_CLUSTER_TOKEN", security::IdText(file.key.volume()));
  set("AUTO_COMPACTION_RETENTION", "1");
  set("ENABLE_GRPC_GATEWAY", "false");
  set("PRE_VOTE", "true");
  set("LOGGER", "zap");
  set("LOG_LEVEL", "error");
#ifdef __aarch64__
  set("UNSUPPORTED_ARCH", "arm64");
#endif
  if (!file.authority) return command;
  for (const char* side : {"", "PEER_"}) {
    set(Cat(side, "CLIENT_CERT_AUTH"), "true");
    set(Cat(side, "TRUSTED_CA_FILE"), member.tls_folder + "/ca.crt");
    set(Cat(side, "CERT_FILE"), member.tls_folder + "/server.crt");
    set(Cat(side, "KEY_FILE"), member.tls_folder + "/server.key");
  }
  // A peer's packets need not come from the address at which it is reached.
  set("EXPERIMENTAL_PEER_SKIP_CLIENT_SAN_VERIFICATION", "true");
  return command;
}

}  // namespace

absl::StatusOr<std::string> FindEtcd() {
  const char* const path = std::getenv("PATH");
  for (const absl::string_view folder :
       absl::StrSplit(path == nullptr ? "" : path, ':', absl::SkipEmpty())) {
    std::string program = Cat(folder, "/etcd");
    if (access(program.c_str(), X_OK) == 0) return program;
  }
  return Error(
      ENOENT,
      "there is no etcd on PATH; install Debian's or Ubuntu's etcd-server, or conda-forge's etcd");
}

absl::StatusOr<std::vector<etcd::Member>> ListMembers(replication::Etcd& etcd) {
  etcd::MemberListResponse response;
  KFS_RETURN_IF_ERROR(etcd.Call("Cluster/MemberList", etcd::Nothing(), response));
  std::vector<etcd::Member> members(response.members().begin(), response.members().end());
  std::erase_if(members, [](const etcd::Member& member) { return member.peer_urls().empty(); });
  return members;
}

bool EtcdMember::HasData() const {
  std::error_code ignored;
  return std::filesystem::exists(folder + "/member/wal", ignored);
}

Child::Command EtcdMember::CommandFor(const std::vector<std::string>& founders) const {
  std::string peers = Cat(host, "=", PeerUrl(host));
  for (const std::string& other : founders)
    peers += other == host ? "" : Cat(",", other, "=", PeerUrl(other));
  return EtcdCommand(*this, peers, "new");
}

absl::StatusOr<Child::Command> EtcdMember::Join(replication::Etcd& etcd,
                                                const std::vector<std::string>& holders) const {
  KFS_ASSIGN_OR_RETURN(const std::vector<etcd::Member> members, ListMembers(etcd));
  etcd::Nothing nothing;
  std::string peers = Cat(host, "=", PeerUrl(host));
  // A member that is listed and has not started counts towards the majority, so nothing may commit
  // until it runs.
  const bool listed = std::ranges::any_of(members, [&](const etcd::Member& member) {
    return member.peer_urls(0) == PeerUrl(host) && member.client_urls().empty();
  });
  for (const etcd::Member& member : members) {
    const std::string& url = member.peer_urls(0);
    const bool own = url == PeerUrl(host);
    const bool held =
        std::ranges::any_of(holders, [&](const std::string& on) { return PeerUrl(on) == url; });
    // Under its old id, it would have forgotten its votes. The last member stays until it has an
    // heir.
    if (!listed && (own || !held) && members.size() > 1) {
      Log(Cat("removing etcd's former member at ", Printable(url)));
      etcd::MemberRemoveRequest request;
      request.set_id(member.id());
      KFS_RETURN_IF_ERROR(etcd.Call("Cluster/MemberRemove", request, nothing));
    } else if (!own) {
      peers += Cat(",", member.id(), "=", url);
    }
  }
  etcd::MemberAddRequest request;
  request.add_peer_urls(PeerUrl(host));
  if (!listed) KFS_RETURN_IF_ERROR(etcd.Call("Cluster/MemberAdd", request, nothing));
  return EtcdCommand(*this, peers, "existing");
}

}  // namespace kestrelfs::node
