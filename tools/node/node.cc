#include "tools/node/node.h"

#include <algorithm>
#include <filesystem>
#include <memory>
#include <optional>
#include <thread>
#include <utility>
#include <vector>

#include "absl/strings/str_join.h"
#include "common/base/strings.h"
#include "tools/embedded/server_process.h"
#include "tools/node/etcd_member.h"
#include "tools/node/layout.h"
#include "tools/node/node_folder.h"
#include "tools/node/roster_follower.h"
#include "tools/node/signpost.h"
#include "tools/node/supervisor.h"

namespace kestrelfs::node {
namespace {

constexpr std::chrono::seconds kRolePatience{30};
// A leader tries to hand over first, which fails if the others are stopping too.
constexpr std::chrono::seconds kEtcdStopPatience{3};
constexpr std::chrono::seconds kVacancyPatience{10};
constexpr size_t kMostEtcdHosts = 16;

std::string NameOfRole(GroupId role) { return role ? Cat("mnode-", *role) : "coord"; }

// Its own name, for those who look at processes, unless an upgrade has put another program there.
std::string OwnProgram() {
  std::error_code error;
  const std::filesystem::path path = std::filesystem::read_symlink("/proc/self/exe", error);
  return !error && std::filesystem::equivalent(path, "/proc/self/exe", error) ? path
                                                                              : "/proc/self/exe";
}

absl::StatusOr<std::string> ListenHost(const NodeOptions& options, const ClusterFile& file) {
  const std::string& named = options.listen.empty() ? options.host : options.listen;
  KFS_ASSIGN_OR_RETURN(Address address,
                       embedded::ResolveListen(Address{named, file.ports.first}.ToString(),
                                               /*exposable=*/true, /*announced=*/false));
  // Debian gives a machine's own name this address, which no other can reach.
  if (options.listen.empty() && address.host == "127.0.1.1" && named != address.host)
    address.host = "0.0.0.0";
  if (ErrorNumber(embedded::PortReservation::Make(address).status()) != EADDRNOTAVAIL)
    return address.host;
  return Error(EADDRNOTAVAIL, Cat(Quote(named),
                                  " is not an address of this machine; if others reach it "
                                  "there through NAT, add --listen 0.0.0.0"));
}

// Fails if something holds a port or a folder that a role may need.
absl::Status CheckVacant(const std::string& folder, const ClusterFile& file,
                         const std::string& listen) {
  const Ports& ports = file.ports;
  std::vector<uint16_t> needed = {ports.coordinator(), ports.coordinator_metrics(), ports.store(),
                                  ports.store_metrics()};
  for (uint32_t group = 0; group < file.settings.groups(); ++group)
    needed.insert(needed.end(), {ports.mnode(group), ports.mnode_metrics(group)});
  for (const uint16_t port : needed)
    KFS_RETURN_IF_ERROR(embedded::PortReservation::Make({listen, port}).status());
  std::vector<std::string> names = {"store", NameOfRole({})};
  for (uint32_t group = 0; group < kMaxGroups; ++group) names.push_back(NameOfRole(group));
  for (const std::string& name : names) {
    const std::string path = Cat(folder, "/", name);
    if (std::error_code ignored; std::filesystem::is_directory(path, ignored))
      KFS_RETURN_IF_ERROR(embedded::LockFolder(path).status());
  }
  return absl::OkStatus();
}

// The roles of a node that was killed end a moment after it. If the wait is in vain, only the first
// port is sure to be needed, and the roles name what else they lack.
absl::Status AwaitVacancy(const std::string& folder, const ClusterFile& file,
                          const std::string& listen) {
  FailureLog failures;
  for (const Instant deadline = Now() + kVacancyPatience; Now() < deadline;
       std::this_thread::sleep_for(std::chrono::milliseconds(50))) {
    const absl::Status vacant = CheckVacant(folder, file, listen);
    if (ErrorNumber(vacant) != EADDRINUSE && ErrorNumber(vacant) != EBUSY) break;
    failures.Note("this machine waits for an earlier server to end", vacant);
  }
  return embedded::PortReservation::Make({listen, file.ports.coordinator()}).status();
}

// One machine, on the main thread.
class Node {
 public:
  Node(const NodeOptions& options, const ClusterFile& file, NodeFolder& folder, EtcdMember member,
       rpc::ServerResources& resources)
      : options_(options),
        file_(file),
        folder_(folder),
        member_(std::move(member)),
        resources_(resources) {}

  ~Node() {
    follower_.reset();
    signpost_ = nullptr;
    children_.StopAllBut("etcd", kRolePatience);
    children_.Stop("etcd", kEtcdStopPatience);
  }

  absl::Status Start() {
    KFS_RETURN_IF_ERROR(ListEtcd());
    KFS_ASSIGN_OR_RETURN(registry_, replication::Registry::Open(
                                        {"@" + folder_.etcd_list(),
                                         resources_.authority.tls_files(), /*insecure=*/true},
                                        "default"));
    follower_.emplace(file_, own_, *registry_, folder_.record().formed());
    return absl::OkStatus();
  }

  // Call it again and again. It fails if a role has ended before it was ever ready.
  absl::Status Step() {
    if (std::optional<RosterFollower::News> news = follower_->Take()) {
      const absl::Status kept = folder_.Remember(news->roster.layout, /*formed=*/true);
      layout_ = news->roster.layout;
      failures_.Note("cannot keep the layout", kept.ok() ? ListEtcd() : kept);
      Retire(*news);
    }
    if (removed()) return absl::OkStatus();
    if (Wants({}, "etcd")) KeepEtcd();
    absl::Status status = children_.Keep("store", [this] { return StoreCommand(); });
    for (uint32_t number = 0; number <= kMaxGroups; ++number) {
      const GroupId role = number == 0 ? GroupId() : number - 1;
      if (!Wants(role, NameOfRole(role))) continue;
      if (!role) signpost_ = nullptr;
      status.Update(children_.Keep(NameOfRole(role), [&] { return ReplicaCommand(role); }));
    }
    scanned_ = true;
    if (!children_.Has("coord")) status.Update(KeepSignpost());
    return status;
  }

  bool IsReady() const {
    // An added machine counts for a removal only once it has entered itself in the layout.
    if (!own_.founder && !folder_.record().formed()) return false;
    for (uint32_t group = 0; group < kMaxGroups; ++group) {
      if (children_.Has(NameOfRole(group)) && !children_.IsReady(NameOfRole(group))) return false;
    }
    return children_.IsReady("store") && (signpost_ != nullptr || children_.IsReady("coord"));
  }

  bool removed() const { return std::ranges::count(layout_.removed(), own_.id) > 0; }

 private:
  bool IsHolder(GroupId role) const {
    const v1::Layout::Machine* const machine = FindMachine(layout_, own_.host);
    return machine != nullptr && Holds(*machine, role);
  }

  bool Wants(GroupId role, const std::string& name) const {
    return IsHolder(role) || children_.Has(name) || (!scanned_ && folder_.Has(name));
  }

  // Its own first. A member may also be on a machine that is giving it up, or that only the file
  // knows.
  absl::Status ListEtcd() const {
    std::vector<std::string> hosts = HoldersOf(layout_, {});
    std::stable_partition(hosts.begin(), hosts.end(),
                          [this](const std::string& host) { return host == own_.host; });
    for (const v1::Layout::Machine& machine : layout_.machines()) {
      if (machine.leaving()) hosts.push_back(machine.host());
    }
    for (const std::string& host : file_.hosts()) {
      if (!folder_.record().formed() && hosts.size() < kMostEtcdHosts &&
          std::ranges::count(hosts, host) == 0)
        hosts.push_back(host);
    }
    for (std::string& host : hosts)
      host = file_.Url(host == own_.host ? embedded::OwnWayTo({member_.listen}).host : host,
                       file_.ports.etcd());
    const std::string text = absl::StrJoin(hosts, ",") + '\n';
    if (ReadSmallFile(folder_.etcd_list(), kMiB).value_or("") == text) return absl::OkStatus();
    return ReplaceFile(folder_.etcd_list(), text, 0600);
  }

  void KeepEtcd() {
    auto recipe = [this]() -> absl::StatusOr<Child::Command> {
      const std::vector<std::string> holders = HoldersOf(layout_, {});
      // A founder tries that first. etcd refuses it if the others know that it has run before.
      const bool founds =
          own_.founder && !folder_.record().formed() && !std::exchange(has_founded_, true);
      if (member_.HasData() || founds) return member_.CommandFor(holders);
      if (!IsHolder({})) return Error(EAGAIN, "another machine is taking its place");
      absl::StatusOr<Child::Command> command = member_.Join(registry_->etcd(), holders);
      if (!command.ok()) has_founded_ = false;
      return command;
    };
    children_.Keep("etcd", recipe).IgnoreError();  // It prints no ready line.
  }

  absl::Status KeepSignpost() {
    if (signpost_ == nullptr) {
      KFS_ASSIGN_OR_RETURN(
          signpost_, Signpost::Start(resources_, {member_.listen, file_.ports.coordinator()}));
    }
    std::vector<std::string> addresses =
        layout_.machines().empty() ? file_.hosts() : HoldersOf(layout_, {});
    for (std::string& host : addresses) host = Address{host, file_.ports.coordinator()}.ToString();
    signpost_->PointTo(std::move(addresses));
    return absl::OkStatus();
  }

  void Retire(const RosterFollower::News& news) {
    std::error_code ignored;
    for (uint32_t number = 0; number <= kMaxGroups; ++number) {
      const GroupId role = number == 0 ? GroupId() : number - 1;
      const std::string name = NameOfRole(role);
      if (!children_.Has(name) || IsHolder(role) || FindLaggard(news.roster, role, file_.ports))
        continue;
      Log(Cat(name, " is no longer needed on this machine"));
      children_.Stop(name, kRolePatience);
      // Until it stopped, it may have gone on without its heir.
      const absl::StatusOr<replication::Roster> latest = registry_->ReadRoster();
      if (!latest.ok() || FindLaggard(*latest, role, file_.ports)) {
        children_.Keep(name, [&] { return ReplicaCommand(role); }).IgnoreError();
        continue;
      }
      const std::string retired = folder_.PathOf(name + ".retired");
      std::filesystem::remove_all(retired, ignored);
      std::filesystem::rename(folder_.PathOf(name), retired, ignored);
      if (!HoldersOf(layout_, role).empty()) std::filesystem::remove_all(retired, ignored);
    }
    if (!children_.Has("etcd") || news.in_etcd || IsHolder({})) return;
    children_.Stop("etcd", kEtcdStopPatience);
    std::filesystem::remove_all(member_.folder, ignored);
  }

  Child::Command RoleCommand(const std::string& name, const char* kind, uint16_t port,
                             uint16_t metrics, const std::vector<std::string>& further) const {
    Child::Command command{
        name,
        OwnProgram(),
        {"kestrelfs", kind, folder_.PathOf(name), "--listen",
         Address{member_.listen, port}.ToString(), "--advertise",
         Address{own_.host, port}.ToString(), "--metrics",
         Address{member_.listen, metrics}.ToString(), "--etcd", "@" + folder_.etcd_list(),
         "--key-file", folder_.key_file(),
         file_.authority ? "--tls=" + folder_.tls_folder() : "--insecure"},
        EnvironmentWithout({"KESTRELFS_ETCD_", "KESTRELFS_TOKEN", "KESTRELFS_TLS_CA="})};
    command.arguments.insert(command.arguments.end(), further.begin(), further.end());
    return command;
  }

  Child::Command StoreCommand() const {
    return RoleCommand("store", "store", file_.ports.store(), file_.ports.store_metrics(),
                       options_.for_store);
  }

  Child::Command ReplicaCommand(GroupId role) const {
    const Ports& ports = file_.ports;
    if (!role)
      return RoleCommand("coord", "coord", ports.coordinator(), ports.coordinator_metrics(),
                         options_.for_coordinator);
    Child::Command command = RoleCommand(NameOfRole(role), "mnode", ports.mnode(*role),
                                         ports.mnode_metrics(*role), options_.for_mnodes);
    command.arguments.push_back(Cat("--group=", *role));
    return command;
  }

  const NodeOptions& options_;
  const ClusterFile& file_;
  const ClusterFile::Machine& own_ = *file_.Find(options_.host);
  NodeFolder& folder_;
  const EtcdMember member_;
  rpc::ServerResources& resources_;
  v1::Layout layout_ =
      folder_.record().has_layout() ? folder_.record().layout() : FirstLayout(file_);
  bool scanned_ = false;  // The roles that have folders here have been started.
  bool has_founded_ = false;
  FailureLog failures_;
  Supervisor children_;
  std::unique_ptr<replication::Registry> registry_;
  std::optional<RosterFollower> follower_;
  std::unique_ptr<Signpost> signpost_;
};

}  // namespace

absl::Status RunNode(const NodeOptions& options) {
  KFS_ASSIGN_OR_RETURN(const ClusterFile file, ClusterFile::Load(options.cluster_file));
  if (file.Find(options.host) == nullptr) {
    return Error(ENOENT,
                 Cat(Quote(options.host), " is not among the machines of ",
                     Quote(options.cluster_file), ", which are ", absl::StrJoin(file.hosts(), ", "),
                     "; 'kestrelfs cluster add' adds one"));
  }
  KFS_ASSIGN_OR_RETURN(std::string program, FindEtcd());
  KFS_ASSIGN_OR_RETURN(const std::string listen, ListenHost(options, file));
  KFS_RETURN_IF_ERROR(AwaitVacancy(options.folder, file, listen));
  KFS_ASSIGN_OR_RETURN(NodeFolder folder,
                       NodeFolder::Open(options.folder, file, options.host, listen));
  KFS_ASSIGN_OR_RETURN(const auto process, embedded::ServerProcess::Start(
                                               {.parent_pid = options.parent_pid,
                                                .tls = file.authority ? folder.tls_folder() : ""},
                                               ""));
  KFS_RETURN_IF_ERROR(process->resources().authority.Install(file.key));
  Node node(
      options, file, folder,
      {file, std::move(program), options.host, listen, folder.PathOf("etcd"), folder.tls_folder()},
      process->resources());
  KFS_RETURN_IF_ERROR(node.Start());

  absl::Status status;
  if (!process->Await(
          [&] { return !(status = node.Step()).ok() || node.removed() || node.IsReady(); }))
    return absl::OkStatus();
  KFS_RETURN_IF_ERROR(status);
  if (!node.removed()) {
    // From here on, a role that cannot start is no reason to end the others.
    process
        ->Run(Cat("kestrelfs://", Address{options.host, file.ports.coordinator()}.ToString()),
              [&] {
                node.Step().IgnoreError();
                return node.removed() ? Error(ECANCELED) : absl::OkStatus();
              })
        .IgnoreError();
  }
  if (node.removed())
    Log("this machine has been removed from the cluster; its folder and its disks may be emptied");
  return absl::OkStatus();
}

}  // namespace kestrelfs::node
