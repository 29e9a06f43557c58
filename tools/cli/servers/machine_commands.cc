// cluster create, add, remove, resize and show.

#include <algorithm>
#include <cstdio>
#include <filesystem>
#include <thread>

#include "absl/strings/str_join.h"
#include "common/base/random.h"
#include "common/base/strings.h"
#include "common/s3/object_store.h"
#include "common/security/key_files.h"
#include "common/security/token.h"
#include "kestrelfs/admin.h"
#include "nlohmann/json.hpp"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"
#include "tools/cli/servers/recovery.h"
#include "tools/node/etcd_member.h"
#include "tools/node/layout.h"

namespace kestrelfs::cli {
namespace {

using node::ClusterFile;

constexpr std::chrono::hours kFirstBackupPeriod{1};

std::string AddressesOf(const ClusterFile& file, std::vector<std::string> hosts) {
  for (std::string& host : hosts) host = Address{host, file.ports.coordinator()}.ToString();
  return absl::StrJoin(hosts, ",");
}

absl::StatusOr<v1::Settings> SettingsOfCluster(const Arguments& arguments) {
  const auto machines = static_cast<uint32_t>(arguments.hosts.size());
  v1::Settings settings;
  settings.set_groups(arguments.mnodes.value_or(std::clamp(machines, 3U, 16U)));
  // Two replicas would stop if either did.
  settings.set_replicas(arguments.cluster_replicas.value_or(machines < 3 ? 1 : 3));
  settings.set_copies(
      arguments.storage.empty() ? arguments.cluster_copies.value_or(std::min(machines, 3U)) : 1);
  settings.set_lease_ms(static_cast<uint32_t>(arguments.lease_seconds * 1000));
  settings.set_rebuild_delay_ms(static_cast<uint32_t>(arguments.rebuild_seconds * 1000));
  settings.set_storage(arguments.storage);
  if (std::max(settings.replicas(), settings.copies()) > machines)
    return Error(
        EINVAL,
        Cat("each replica and each copy needs a machine of its own, and there are ", machines));
  if (!arguments.storage.empty()) {
    KFS_RETURN_IF_ERROR(s3::ObjectStore::Open(arguments.storage).status());
    settings.set_backup_every_seconds(std::chrono::seconds(kFirstBackupPeriod).count());
  }
  KFS_ASSIGN_OR_RETURN(const uint64_t recovered, VolumeToRecover(arguments));
  settings.set_recover(recovered != 0);
  settings.set_volume(recovered != 0 ? recovered : RandomId());
  return settings;
}

// A running cluster, as its file leads to it. It is for one command.
class Operator {
 public:
  static absl::StatusOr<Operator> Open(const Arguments& arguments) {
    KFS_ASSIGN_OR_RETURN(ClusterFile file, ClusterFile::Load(arguments.cluster_file));
    Operator opened(std::move(file), FromSeconds(arguments.timeout_seconds));
    KFS_ASSIGN_OR_RETURN(opened.registry_, opened.file_.OpenRegistry(opened.file_.hosts()));
    KFS_RETURN_IF_ERROR(opened.Await([&]() -> absl::StatusOr<std::string> { return ""; }));
    if (opened.roster_.settings.volume() != opened.file_.key.volume())
      return Error(ENOENT,
                   "the cluster has not formed; run 'kestrelfs node' on each of its machines");
    // The file may be older than the layout.
    std::vector<std::string> hosts = node::HoldersOf(opened.roster_.layout, {});
    for (const v1::Layout::Machine& machine : opened.roster_.layout.machines()) {
      if (!machine.coordinator()) hosts.push_back(machine.host());
    }
    KFS_ASSIGN_OR_RETURN(opened.registry_, opened.file_.OpenRegistry(hosts));
    return opened;
  }

  ClusterFile& file() { return file_; }
  const replication::Roster& roster() const { return roster_; }
  replication::Etcd& etcd() { return registry_->etcd(); }

  absl::StatusOr<std::unique_ptr<Client>> Connect() const {
    return Client::Connect(
        AddressesOf(file_, node::HoldersOf(roster_.layout, {})),
        {.timeout = timeout_, .token = security::KeyText(file_.key), .reserved_streams = true});
  }

  absl::Status Change(absl::FunctionRef<absl::Status(v1::Layout&)> change) {
    auto whole_change = [&](v1::Layout& layout) {
      KFS_RETURN_IF_ERROR(change(layout));
      node::AssignRoles(roster_.settings.replicas(), layout);
      return absl::OkStatus();
    };
    return Await([&]() -> absl::StatusOr<std::string> {
      KFS_ASSIGN_OR_RETURN(roster_.layout, registry_->ChangeLayout(whole_change));
      return "";
    });
  }

  // Reads the roster and asks `pending` what is still going on, until that is nothing. It outlasts
  // failovers, of etcd too.
  absl::Status Await(absl::FunctionRef<absl::StatusOr<std::string>()> pending) {
    for (Instant heard = Now(), told = heard;;
         std::this_thread::sleep_for(std::chrono::milliseconds(250))) {
      const absl::StatusOr<replication::Roster> roster = registry_->ReadRoster();
      if (roster.ok()) roster_ = *roster;
      const absl::StatusOr<std::string> doing = roster.ok() ? pending() : roster.status();
      const int error = ErrorNumber(doing.status());
      if (error == ENOSPC || error == EINVAL || error == EINTR ||
          (!doing.ok() && Now() - heard > timeout_))
        return doing.status();
      if (!doing.ok()) continue;
      if (doing->empty()) return absl::OkStatus();
      heard = Now();
      if (heard - told < std::chrono::seconds(5)) continue;
      told = heard;
      std::fputs(Cat("waiting for ", *doing, "\n").c_str(), stderr);
    }
  }

  // The first replica that the layout asks for and that is not in sync, or nothing.
  std::string FirstLaggard() const {
    for (uint32_t number = 0; number <= roster_.layout.groups(); ++number) {
      const node::GroupId role = number == 0 ? node::GroupId() : number - 1;
      if (const std::optional<std::string> host = node::FindLaggard(roster_, role, file_.ports))
        return Cat(replication::NameOf(role), " to be in sync on ", Printable(*host));
    }
    return "";
  }

 private:
  Operator(ClusterFile file, Duration timeout) : file_(std::move(file)), timeout_(timeout) {}

  ClusterFile file_;
  Duration timeout_;
  std::unique_ptr<replication::Registry> registry_;
  replication::Roster roster_;
};

absl::Status MarkLeaving(const std::string& host, const v1::Settings& settings,
                         v1::Layout& layout) {
  uint32_t others = 0;
  for (v1::Layout::Machine& machine : *layout.mutable_machines()) {
    if (machine.host() == host) machine.set_leaving(true);
    others += machine.leaving() ? 0 : 1;
  }
  const uint32_t needed = std::max(settings.replicas(), settings.copies());
  if (others >= needed) return absl::OkStatus();
  return Error(ENOSPC, Cat("that would leave ", others, " machines for ", needed,
                           " replicas or copies; add one first, and start its node"));
}

// What keeps the machine's member in etcd, if anything. Its heir removes it, unless it was the only
// one.
absl::StatusOr<std::string> LeaveEtcd(Operator& cluster, const std::string& host) {
  KFS_ASSIGN_OR_RETURN(const std::vector<etcd::Member> members, node::ListMembers(cluster.etcd()));
  auto find = [&](const std::string& on) {
    return std::ranges::find_if(members, [&](const etcd::Member& member) {
      return member.peer_urls(0) == cluster.file().Url(on, cluster.file().ports.etcd_peers());
    });
  };
  for (const std::string& holder : node::HoldersOf(cluster.roster().layout, {})) {
    if (find(holder) == members.end() || find(holder)->client_urls().empty())
      return Cat("a member of etcd on ", Printable(holder));
  }
  if (find(host) == members.end()) return "";
  etcd::MemberRemoveRequest request;
  request.set_id(find(host)->id());
  etcd::Nothing nothing;
  KFS_RETURN_IF_ERROR(cluster.etcd().Call("Cluster/MemberRemove", request, nothing));
  return "etcd to drop its member";
}

absl::Status EmptyMachine(Operator& cluster, const std::string& host) {
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<Client> client, cluster.Connect());
  KFS_RETURN_IF_ERROR(cluster.Change(
      [&](v1::Layout& layout) { return MarkLeaving(host, cluster.roster().settings, layout); }));
  return cluster.Await([&]() -> absl::StatusOr<std::string> {
    KFS_ASSIGN_OR_RETURN(const ClusterStatus status, Admin(*client).Status());
    std::string doing;
    for (const StoreStatus& store : status.stores) {
      if (store.host != host) continue;
      if (!store.draining) KFS_RETURN_IF_ERROR(Admin(*client).StartDrain(store.id));
      doing = Cat("the copies of data node ", store.id, " to be made elsewhere");
    }
    if (doing.empty()) doing = cluster.FirstLaggard();
    return doing.empty() ? LeaveEtcd(cluster, host) : doing;
  });
}

Json TargetsJson(const v1::Layout& layout, node::Ports ports) {
  Json json = Json::array();
  for (const v1::Layout::Machine& machine : layout.machines()) {
    std::vector<std::string> targets = {Address{machine.host(), ports.store_metrics()}.ToString()};
    if (machine.coordinator())
      targets.push_back(Address{machine.host(), ports.coordinator_metrics()}.ToString());
    for (const uint32_t group : machine.groups())
      targets.push_back(Address{machine.host(), ports.mnode_metrics(group)}.ToString());
    json.push_back({{"targets", targets}, {"labels", {{"machine", machine.host()}}}});
  }
  return json;
}

}  // namespace

absl::Status CreateCluster(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  if (std::error_code ignored;
      std::filesystem::exists(std::filesystem::symlink_status(arguments.cluster_file, ignored)))
    return Error(EEXIST,
                 Cat(Quote(arguments.cluster_file), " exists, and may hold a cluster's only keys"));
  if (arguments.port > ClusterFile::kHighestPort)
    return invocation.WrongUsage(
        Cat("--port is the first of several, and so at most ", ClusterFile::kHighestPort));
  ClusterFile file{.ports = {arguments.port}};
  for (const std::string& host : arguments.hosts) {
    if (const absl::Status added = file.Add(host, /*founder=*/true); !added.ok())
      return invocation.WrongUsage(ErrorNumber(added) == EEXIST
                                       ? Cat("--hosts names ", Quote(host), " twice")
                                       : std::string(added.message()));
  }
  KFS_ASSIGN_OR_RETURN(file.settings, SettingsOfCluster(arguments));
  file.key = security::NewKey(file.settings.volume());
  if (!arguments.insecure) {
    KFS_ASSIGN_OR_RETURN(file.authority, security::TlsAuthority::Make());
    file.key.set_ca(security::TlsFiles{file.authority->certificate}.CaAsDer());
  }
  KFS_RETURN_IF_ERROR(file.Save(arguments.cluster_file));
  KFS_RETURN_IF_ERROR(
      Annotate(security::SaveKey(file.key, security::SavedKeyPath(file.key.volume())),
               "cannot save the cluster's key for this account"));
  PrintLine(Cat("wrote ", Quote(arguments.cluster_file),
                ", which holds the cluster's secrets; copy it to each machine, and run there:\n",
                "  kestrelfs node DIR --cluster-file ", Printable(arguments.cluster_file),
                " --host HOST\nclients then need:\n", "  export KESTRELFS_ADDR=",
                AddressesOf(file, node::HoldersOf(node::FirstLayout(file), {}))));
  return absl::OkStatus();
}

absl::Status AddMachine(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(ClusterFile file, ClusterFile::Load(arguments.cluster_file));
  KFS_RETURN_IF_ERROR(file.Add(arguments.host, /*founder=*/false));
  KFS_RETURN_IF_ERROR(file.Save(arguments.cluster_file));
  PrintLine(Cat("copy ", Quote(arguments.cluster_file),
                " to that machine, and run there:\n  kestrelfs node DIR --cluster-file ",
                Printable(arguments.cluster_file), " --host ", arguments.host));
  return absl::OkStatus();
}

absl::Status RemoveMachine(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  const std::string& host = arguments.host;
  KFS_ASSIGN_OR_RETURN(Operator cluster, Operator::Open(arguments));
  const v1::Layout::Machine* const machine = node::FindMachine(cluster.roster().layout, host);
  const ClusterFile::Machine* const listed = cluster.file().Find(host);
  if (machine == nullptr && listed == nullptr)
    return Error(ENOENT, Cat("the cluster has no machine ", Quote(host)));
  const uint64_t id = machine != nullptr ? machine->id() : listed->id;
  if (machine != nullptr) KFS_RETURN_IF_ERROR(EmptyMachine(cluster, host));
  KFS_RETURN_IF_ERROR(cluster.Change([&](v1::Layout& layout) {
    auto& all = *layout.mutable_machines();
    if (const auto found = std::ranges::find(all, host, &v1::Layout::Machine::host);
        found != all.end())
      all.erase(found);
    if (std::ranges::count(layout.removed(), id) == 0) layout.add_removed(id);
    if (layout.removed_size() > kMaxStores)
      layout.mutable_removed()->erase(layout.removed().begin());
    return absl::OkStatus();
  }));

  // With a founder gone, the file can found nothing. It also learns of machines that another copy
  // has added.
  ClusterFile& file = cluster.file();
  std::erase_if(file.machines, [&](const ClusterFile::Machine& one) { return one.host == host; });
  for (ClusterFile::Machine& one : file.machines) one.founder = false;
  for (const v1::Layout::Machine& one : cluster.roster().layout.machines()) {
    if (file.Find(one.host()) == nullptr) file.machines.push_back({one.id(), one.host()});
  }
  KFS_RETURN_IF_ERROR(file.Save(arguments.cluster_file));
  PrintLine(Cat(Printable(host), " is removed, and its node stops by itself"));
  return absl::OkStatus();
}

absl::Status ResizeCluster(Invocation& invocation) {
  const uint32_t groups = invocation.arguments().mnodes.value_or(0);
  KFS_ASSIGN_OR_RETURN(Operator cluster, Operator::Open(invocation.arguments()));
  KFS_ASSIGN_OR_RETURN(const std::unique_ptr<Client> client, cluster.Connect());
  KFS_RETURN_IF_ERROR(cluster.Change([&](v1::Layout& layout) {
    layout.set_groups(std::max(layout.groups(), groups));
    layout.set_wanted_groups(groups);
    return absl::OkStatus();
  }));
  KFS_RETURN_IF_ERROR(cluster.Await([&]() -> absl::StatusOr<std::string> {
    if (cluster.roster().layout.wanted_groups() != groups)
      return Error(EINVAL, "another resize has taken over");
    KFS_ASSIGN_OR_RETURN(const ClusterStatus status, Admin(*client).Status());
    KFS_RETURN_IF_ERROR(status.coordinator_health);
    if (status.migration) return "the files to move";
    if (status.mnodes.size() == groups) return "";
    KFS_RETURN_IF_ERROR(Admin(*client).StartResize(groups));
    return "the files to move";
  }));
  KFS_RETURN_IF_ERROR(cluster.Change([&](v1::Layout& layout) {
    if (layout.wanted_groups() == groups) layout.set_groups(groups);
    return absl::OkStatus();
  }));
  PrintLine(Cat("the cluster has ", groups, " MNode groups"));
  return absl::OkStatus();
}

absl::Status ShowCluster(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  KFS_ASSIGN_OR_RETURN(Operator cluster, Operator::Open(arguments));
  const v1::Layout& layout = cluster.roster().layout;
  const node::Ports ports = cluster.file().ports;
  const std::string address = AddressesOf(cluster.file(), node::HoldersOf(layout, {}));
  const uint16_t last_port = ports.mnode_metrics(layout.groups() - 1);
  Json json = {{"addr", address},
               {"first_port", ports.first},
               {"last_port", last_port},
               {"machines", Json::array()}};
  std::vector<std::vector<std::string>> rows = {
      {"MACHINE", "STATE", "COORDINATOR AND ETCD", "MNODE GROUPS"}};
  for (const v1::Layout::Machine& machine : layout.machines()) {
    const char* const state = machine.leaving() ? "leaving" : "member";
    json["machines"].push_back(
        {{"host", machine.host()},
         {"state", state},
         {"coordinator", machine.coordinator()},
         {"groups", std::vector<uint32_t>(machine.groups().begin(), machine.groups().end())}});
    rows.push_back({Printable(machine.host()), state, machine.coordinator() ? "yes" : "no",
                    absl::StrJoin(machine.groups(), ",")});
  }
  if (arguments.json || arguments.targets) {
    PrintJson(arguments.targets ? TargetsJson(layout, ports) : json);
    return absl::OkStatus();
  }
  PrintTable(rows);
  PrintLine(
      Cat("\nports ", ports.first, " to ", last_port, "\nKESTRELFS_ADDR=", Printable(address)));
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
