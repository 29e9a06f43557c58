#include <thread>

#include "common/base/random.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/s3/object_store.h"
#include "common/security/key_files.h"
#include "common/security/token.h"
#include "coord/coordinator.h"
#include "server/mnode.h"
#include "tools/cli/commands.h"
#include "tools/cli/output.h"
#include "tools/cli/servers/recovery.h"
#include "tools/embedded/cluster_key.h"
#include "tools/embedded/embedded_cluster.h"
#include "tools/embedded/server_process.h"

namespace kestrelfs::cli {

namespace {

v1::Settings SettingsFrom(const Arguments& arguments) {
  v1::Settings settings;
  settings.set_format(replication::Registry::kFormat);
  settings.set_volume(RandomId());
  settings.set_groups(arguments.mnodes.value_or(4));
  settings.set_replicas(arguments.replicas);
  settings.set_storage(arguments.storage);
  settings.set_copies(arguments.storage.empty() ? arguments.copies : 1);
  settings.set_lease_ms(static_cast<uint32_t>(arguments.lease_seconds * 1000));
  settings.set_rebuild_delay_ms(static_cast<uint32_t>(arguments.rebuild_seconds * 1000));
  return settings;
}

std::string Summary(const v1::Settings& settings) {
  return Cat(settings.groups(), " MNode groups of ", settings.replicas(), " replicas, ",
             settings.storage().empty() ? Cat(settings.copies(), " copies")
                                        : Cat("data in ", Quote(settings.storage())),
             ", a lease of ", settings.lease_ms() / 1000.0, " s and a rebuild delay of ",
             settings.rebuild_delay_ms() / 1000.0, " s");
}

// Makes a database of `serve` its group's only in-sync replica, which the others then copy.
absl::Status Enlist(replication::Registry& registry, replication::GroupId group,
                    kv::Database::Options options) {
  options.as_member = true;
  KFS_ASSIGN_OR_RETURN(const auto database, kv::Database::Open(std::move(options)));
  KFS_ASSIGN_OR_RETURN(const uint64_t id, replication::EnlistDatabase(*database));
  KFS_ASSIGN_OR_RETURN(replication::VersionedMembership known, registry.Read(group));
  v1::Membership membership;
  membership.add_members()->set_id(id);
  membership.mutable_members(0)->set_in_sync(true);
  return registry.Swap(group, known, membership);
}

absl::Status EnlistVolume(replication::Registry& registry, const std::string& folder,
                          const v1::Settings& settings) {
  auto home = [&](std::string_view name) {
    return kv::Home{Cat(folder, "/", name), settings.volume()};
  };
  KFS_RETURN_IF_ERROR(Enlist(registry, {}, coord::Coordinator::DatabaseAt(home("coord"))));
  for (uint32_t group = 0; group < settings.groups(); ++group) {
    KFS_RETURN_IF_ERROR(
        Enlist(registry, group, server::MNode::DatabaseAt(home(Cat("mnode-", group)), group)));
  }
  return registry.ChangeStores([](v1::StoreList& list) {
    list.set_next_id(std::max(list.next_id(), 1U));
    return absl::OkStatus();
  });
}

// A volume of `serve` keeps its key, and so its tokens.
absl::Status SaveNewKey(uint64_t volume, const std::string& grow_from,
                        const std::optional<security::TlsFiles>& tls) {
  KFS_ASSIGN_OR_RETURN(v1::ClusterKey key, grow_from.empty()
                                               ? security::NewKey(volume)
                                               : embedded::VolumeKey(grow_from, volume));
  if (tls) key.set_ca(tls->CaAsDer());
  KFS_RETURN_IF_ERROR(Annotate(security::SaveKey(key, security::SavedKeyPath(volume)),
                               "cannot save the cluster's key"));
  PrintLine(Cat("its key is in ", Printable(security::SavedKeyPath(volume)),
                "; every server needs a copy"));
  return absl::OkStatus();
}

// etcd may have been started only just.
absl::StatusOr<v1::Settings> AwaitSettings(replication::Registry& registry, Instant deadline) {
  for (Backoff backoff;; std::this_thread::sleep_for(backoff.Next())) {
    absl::StatusOr<v1::Settings> settings = registry.ReadSettings();
    if (ErrorNumber(settings.status()) != EHOSTUNREACH || Now() > deadline) return settings;
  }
}

}  // namespace

// The settings go last, and no server acts before them, so an init that was cut short can be
// repeated.
absl::Status Init(Invocation& invocation) {
  const Arguments& arguments = invocation.arguments();
  std::optional<security::TlsFiles> tls;
  if (!arguments.tls.empty()) {
    KFS_ASSIGN_OR_RETURN(tls, security::TlsFiles::Load(arguments.tls));
  }
  KFS_ASSIGN_OR_RETURN(
      const auto registry,
      replication::Registry::Open({arguments.etcd, tls, arguments.insecure}, arguments.cluster));
  v1::Settings wanted = SettingsFrom(arguments);
  if (arguments.recover) {
    if (!arguments.grow_from.empty())
      return invocation.WrongUsage("give either --recover or --from");
    KFS_ASSIGN_OR_RETURN(const uint64_t volume, VolumeToRecover(arguments));
    wanted.set_volume(volume);
    wanted.set_recover(true);
  }
  std::optional<LocalFile> lock;
  if (!arguments.grow_from.empty()) {
    KFS_ASSIGN_OR_RETURN(const v1::Identity volume,
                         kv::Database::Identify(Cat(arguments.grow_from, "/volume")));
    KFS_ASSIGN_OR_RETURN(LocalFile locked, embedded::LockFolder(arguments.grow_from));
    lock.emplace(std::move(locked));
    if (arguments.mnodes.value_or(volume.number()) != volume.number()) {
      return Error(EINVAL,
                   Cat("the volume has ", volume.number(), " MNode groups; leave --groups out, ",
                       "and resize the cluster afterwards"));
    }
    KFS_ASSIGN_OR_RETURN(*wanted.mutable_storage(),
                         embedded::EmbeddedCluster::StorageOf(arguments.grow_from));
    if (!arguments.storage.empty() && arguments.storage != wanted.storage())
      return Error(EINVAL, "a volume keeps its data where it is; leave --storage out");
    if (!wanted.storage().empty()) wanted.set_copies(1);
    wanted.set_volume(volume.volume());
    wanted.set_groups(volume.number());
  }

  const absl::StatusOr<v1::Settings> present =
      AwaitSettings(*registry, Now() + FromSeconds(arguments.timeout_seconds));
  if (present.ok() && arguments.new_key) return SaveNewKey(present->volume(), "", tls);
  if (present.ok()) {
    if (Summary(*present) != Summary(wanted) || (lock && present->volume() != wanted.volume()))
      return Error(EEXIST,
                   Cat("etcd already has a cluster of that name, with ", Summary(*present)));
  } else {
    if (ErrorNumber(present.status()) != ENOENT) return present.status();
    if (!wanted.storage().empty()) {
      KFS_ASSIGN_OR_RETURN(const auto bucket, s3::ObjectStore::Open(wanted.storage()));
      KFS_RETURN_IF_ERROR(bucket->List(Cat(wanted.volume()), "",
                                       [](const s3::ObjectInfo&) { return absl::OkStatus(); }));
    }
    KFS_RETURN_IF_ERROR(SaveNewKey(wanted.volume(), arguments.grow_from, tls));
    if (lock) KFS_RETURN_IF_ERROR(EnlistVolume(*registry, arguments.grow_from, wanted));
    KFS_RETURN_IF_ERROR(registry->CreateSettings(wanted));
  }
  PrintLine(Cat("the cluster has ", Summary(wanted)));
  return absl::OkStatus();
}

}  // namespace kestrelfs::cli
