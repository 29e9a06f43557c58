#include "common/replication/registry.h"

#include <algorithm>

#include "absl/strings/numbers.h"
#include "common/base/path.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::replication {

namespace {

std::string KeyOf(GroupId group) { return group ? Cat("groups/", *group) : "coordinators"; }

absl::Status ParseValue(const std::string& key, const Etcd::Value& value,
                        google::protobuf::MessageLite& record) {
  return record.ParseFromString(value.bytes)
             ? absl::OkStatus()
             : Error(EIO, Cat("etcd's key ", Quote(key), " is damaged"));
}

}  // namespace

std::string NameOf(GroupId group) {
  return group ? Cat("mnode group ", *group) : "the coordinator";
}

const v1::Membership::Member* FindMember(const v1::Membership& membership, uint64_t id) {
  for (const v1::Membership::Member& member : membership.members()) {
    if (member.id() == id) return &member;
  }
  return nullptr;
}

absl::StatusOr<std::unique_ptr<Registry>> Registry::Open(const Etcd::Options& etcd_options,
                                                         std::string_view name) {
  if (!CheckName(name).ok()) return Error(EINVAL, Cat(Quote(name), " cannot name a cluster"));
  KFS_ASSIGN_OR_RETURN(std::unique_ptr<Etcd> etcd, Etcd::Open(etcd_options));
  return std::make_unique<Registry>(std::move(etcd), Cat("/kestrelfs/", name, "/"));
}

absl::StatusOr<int64_t> Registry::Load(const std::string& key,
                                       google::protobuf::MessageLite& record) {
  KFS_ASSIGN_OR_RETURN(auto values, etcd_->Get(prefix_ + key, /*as_prefix=*/false));
  const Etcd::Value& value = values[prefix_ + key];
  KFS_RETURN_IF_ERROR(ParseValue(prefix_ + key, value, record));
  return value.revision;
}

absl::StatusOr<int64_t> Registry::Store(const std::string& key, int64_t revision,
                                        const google::protobuf::MessageLite& record) {
  KFS_ASSIGN_OR_RETURN(const std::optional<int64_t> stored,
                       etcd_->Swap(prefix_ + key, {record.SerializeAsString(), revision}));
  if (!stored) return Error(EAGAIN, "another server changed etcd first");
  return *stored;
}

absl::StatusOr<v1::Settings> Registry::ReadSettings() {
  v1::Settings settings;
  KFS_ASSIGN_OR_RETURN(const int64_t revision, Load("settings", settings));
  if (revision == 0) return Error(ENOENT, "etcd has no such cluster; run 'kestrelfs init'");
  if (settings.format() > kFormat) {
    return Error(ENOTSUP, Cat("the cluster's records in etcd have format ", settings.format(),
                              ", and this KestrelFS reads up to ", kFormat, "; upgrade KestrelFS"));
  }
  return settings;
}

absl::Status Registry::CreateSettings(const v1::Settings& settings) {
  const absl::Status status = Store("settings", 0, settings).status();
  return ErrorNumber(status) == EAGAIN ? Error(EEXIST, "the cluster exists") : status;
}

absl::StatusOr<VersionedMembership> Registry::Read(GroupId group) {
  VersionedMembership known;
  KFS_ASSIGN_OR_RETURN(known.revision, Load(KeyOf(group), known.membership));
  return known;
}

absl::Status Registry::Swap(GroupId group, VersionedMembership& known, v1::Membership wanted) {
  const auto in_sync = std::count_if(wanted.members().begin(), wanted.members().end(),
                                     [](const auto& member) { return member.in_sync(); });
  wanted.set_peak(std::max<uint32_t>(wanted.peak(), in_sync));
  KFS_ASSIGN_OR_RETURN(known.revision, Store(KeyOf(group), known.revision, wanted));
  known.membership = std::move(wanted);
  return absl::OkStatus();
}

template <typename Record>
absl::StatusOr<Record> Registry::Change(const std::string& key,
                                        absl::FunctionRef<absl::Status(Record&)> change) {
  for (;;) {
    Record record;
    KFS_ASSIGN_OR_RETURN(const int64_t revision, Load(key, record));
    KFS_RETURN_IF_ERROR(change(record));
    absl::Status status = Store(key, revision, record).status();
    if (status.ok()) return record;
    if (ErrorNumber(status) != EAGAIN) return status;
  }
}

absl::Status Registry::ChangeStores(absl::FunctionRef<absl::Status(v1::StoreList&)> change) {
  return Change("stores", change).status();
}

absl::StatusOr<v1::Layout> Registry::ChangeLayout(
    absl::FunctionRef<absl::Status(v1::Layout&)> change) {
  return Change("layout", change);
}

absl::Status Registry::RaiseFormat(uint32_t format) {
  auto raise = [&](v1::Settings& settings) {
    if (settings.volume() == 0) return Error(ENOENT, "etcd no longer has this cluster's records");
    settings.set_format(std::max(settings.format(), format));
    return absl::OkStatus();
  };
  return Change<v1::Settings>("settings", raise).status();
}

absl::StatusOr<Roster> Registry::ReadRoster() {
  KFS_ASSIGN_OR_RETURN(const auto values, etcd_->Get(prefix_, /*as_prefix=*/true));
  Roster roster;
  for (const auto& [key, value] : values) {
    const std::string name = key.substr(prefix_.size());
    if (name == "settings") KFS_RETURN_IF_ERROR(ParseValue(key, value, roster.settings));
    if (name == "stores") KFS_RETURN_IF_ERROR(ParseValue(key, value, roster.stores));
    if (name == "layout") KFS_RETURN_IF_ERROR(ParseValue(key, value, roster.layout));
    if (name == KeyOf({})) KFS_RETURN_IF_ERROR(ParseValue(key, value, roster.coordinators));
    uint32_t group = 0;
    if (name.starts_with("groups/") && absl::SimpleAtoi(name.substr(name.find('/') + 1), &group))
      KFS_RETURN_IF_ERROR(ParseValue(key, value, roster.groups[group]));
  }
  return roster;
}

}  // namespace kestrelfs::replication
