#include "tools/node/cluster_file.h"

#include <arpa/inet.h>

#include <algorithm>
#include <charconv>
#include <nlohmann/json.hpp>

#include "absl/strings/ascii.h"
#include "absl/strings/str_join.h"
#include "common/base/local_file.h"
#include "common/base/random.h"
#include "common/base/strings.h"
#include "common/security/token.h"

namespace kestrelfs::node {
namespace {

using FileJson = nlohmann::ordered_json;

absl::Status BadField(std::string_view name, std::string_view should) {
  return Error(EINVAL, Cat("its ", Quote(name), " is missing, or is not ", should));
}

absl::StatusOr<uint64_t> NumberIn(const FileJson& object, const char* name, uint64_t least,
                                  uint64_t most) {
  const auto found = object.find(name);
  if (found == object.end() || !found->is_number_unsigned() || found->get<uint64_t>() < least ||
      found->get<uint64_t>() > most)
    return BadField(name, Cat("a number from ", least, " to ", most));
  return found->get<uint64_t>();
}

absl::StatusOr<std::string> TextIn(const FileJson& object, const char* name) {
  const auto found = object.find(name);
  if (found == object.end() || !found->is_string()) return BadField(name, "a string");
  return found->get<std::string>();
}

bool IsSet(const FileJson& object, const char* name) {
  const auto found = object.find(name);
  return found != object.end() && *found == true;
}

absl::Status ParseSettings(const FileJson& json, v1::Settings& settings) {
  KFS_ASSIGN_OR_RETURN(const uint64_t groups, NumberIn(json, "groups", 1, kMaxGroups));
  KFS_ASSIGN_OR_RETURN(const uint64_t replicas, NumberIn(json, "replicas", 1, 7));
  KFS_ASSIGN_OR_RETURN(const uint64_t copies, NumberIn(json, "copies", 1, kMaxCopies));
  KFS_ASSIGN_OR_RETURN(const uint64_t lease, NumberIn(json, "lease_ms", 200, 60'000));
  KFS_ASSIGN_OR_RETURN(const uint64_t delay, NumberIn(json, "rebuild_delay_ms", 2000, 604'800'000));
  KFS_ASSIGN_OR_RETURN(const uint64_t every, NumberIn(json, "backup_every_seconds", 0, UINT32_MAX));
  KFS_ASSIGN_OR_RETURN(*settings.mutable_storage(), TextIn(json, "storage"));
  settings.set_format(replication::Registry::kFormat);
  settings.set_groups(groups);
  settings.set_replicas(replicas);
  settings.set_copies(copies);
  settings.set_lease_ms(lease);
  settings.set_rebuild_delay_ms(delay);
  settings.set_backup_every_seconds(every);
  settings.set_recover(IsSet(json, "recover"));
  return absl::OkStatus();
}

absl::Status ParseMachines(const FileJson& json, ClusterFile& file) {
  const auto machines = json.find("machines");
  if (machines == json.end() || !machines->is_array() || machines->empty())
    return BadField("machines", "a list");
  for (const FileJson& machine : *machines) {
    KFS_ASSIGN_OR_RETURN(const std::string host, TextIn(machine, "host"));
    KFS_ASSIGN_OR_RETURN(const std::string text, TextIn(machine, "id"));
    uint64_t id = 0;
    std::from_chars(text.data(), text.data() + text.size(), id, 16);
    if (id == 0 || text != security::IdText(id) ||
        std::ranges::count(file.machines, id, &ClusterFile::Machine::id) > 0)
      return BadField("id", "16 hexadecimal digits that no other machine has");
    KFS_RETURN_IF_ERROR(file.Add(host, IsSet(machine, "founder")));
    file.machines.back().id = id;
  }
  const auto founders = std::ranges::count(file.machines, true, &ClusterFile::Machine::founder);
  if (founders != 0 && founders < std::max(file.settings.replicas(), file.settings.copies()))
    return Error(EINVAL, "it has fewer founders than replicas or copies");
  return absl::OkStatus();
}

// The parser would recurse as deep as the text nests.
bool NestsDeeply(std::string_view text) {
  int depth = 0;
  return std::ranges::any_of(text, [&](char c) {
    depth = std::max(0, depth + (c == '[' || c == '{' ? 1 : c == ']' || c == '}' ? -1 : 0));
    return depth > 64;
  });
}

}  // namespace

absl::StatusOr<ClusterFile> ClusterFile::Parse(std::string_view text) {
  const FileJson json =
      NestsDeeply(text) ? FileJson() : FileJson::parse(text, nullptr, /*allow_exceptions=*/false);
  if (!json.is_object() || !json.contains("kestrelfs_cluster"))
    return Error(EINVAL,
                 "it is not a file that 'kestrelfs cluster create' has written, or is cut short");
  KFS_ASSIGN_OR_RETURN(const uint64_t format, NumberIn(json, "kestrelfs_cluster", 1, UINT64_MAX));
  if (format > kFormat) {
    return Error(ENOTSUP, Cat("it has format ", format, ", and this KestrelFS reads up to format ",
                              kFormat, "; upgrade KestrelFS"));
  }
  ClusterFile file;
  KFS_RETURN_IF_ERROR(ParseSettings(json, file.settings));
  KFS_RETURN_IF_ERROR(ParseMachines(json, file));
  KFS_ASSIGN_OR_RETURN(file.ports.first, NumberIn(json, "port", 1, kHighestPort));
  KFS_ASSIGN_OR_RETURN(const std::string key, TextIn(json, "key"));
  KFS_ASSIGN_OR_RETURN(file.key, security::ParseKey(key));
  file.settings.set_volume(file.key.volume());
  if (file.key.ca().empty()) return file;
  file.authority.emplace();
  KFS_ASSIGN_OR_RETURN(file.authority->certificate, TextIn(json, "ca_certificate"));
  KFS_ASSIGN_OR_RETURN(file.authority->private_key, TextIn(json, "ca_key"));
  return file;
}

absl::StatusOr<ClusterFile> ClusterFile::Load(const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const std::string text, ReadSmallFile(path, kMaxClusterFileBytes));
  absl::StatusOr<ClusterFile> file = Parse(text);
  KFS_RETURN_IF_ERROR(Annotate(file.status(), Quote(path)));
  return file;
}

std::string ClusterFile::Text() const {
  FileJson json = {{"kestrelfs_cluster", kFormat},
                   {"machines", FileJson::array()},
                   {"port", ports.first},
                   {"groups", settings.groups()},
                   {"replicas", settings.replicas()},
                   {"copies", settings.copies()},
                   {"lease_ms", settings.lease_ms()},
                   {"rebuild_delay_ms", settings.rebuild_delay_ms()},
                   {"storage", settings.storage()},
                   {"backup_every_seconds", settings.backup_every_seconds()},
                   {"recover", settings.recover()},
                   {"key", security::KeyText(key)}};
  for (const Machine& machine : machines) {
    json["machines"].push_back({{"host", machine.host},
                                {"id", security::IdText(machine.id)},
                                {"founder", machine.founder}});
  }
  if (authority)
    json.update({{"ca_certificate", authority->certificate}, {"ca_key", authority->private_key}});
  return json.dump(2, ' ', /*ensure_ascii=*/false, FileJson::error_handler_t::replace) + '\n';
}

absl::Status ClusterFile::Save(const std::string& path) const {
  return ReplaceFile(path, Text(), 0600);
}

absl::Status ClusterFile::Add(std::string_view host, bool founder) {
  auto allowed = [](char c) { return absl::ascii_isalnum(c) || c == '-' || c == '.' || c == '_'; };
  in6_addr binary;
  const bool named = !host.empty() && host.size() <= kMaxNameBytes && host.front() != '-' &&
                     std::ranges::all_of(host, allowed);
  const bool numeric = host.find('\0') == std::string_view::npos &&
                       inet_pton(AF_INET6, std::string(host).c_str(), &binary) == 1;
  if ((!named && !numeric) || host == "0.0.0.0" || host == "::")
    return Error(EINVAL,
                 Cat(Quote(host), " is neither a machine's name nor its address, without a port"));
  if (Find(host) != nullptr) return Error(EEXIST, Cat("the cluster has ", Quote(host), " already"));
  if (machines.size() == kMaxMachines)
    return Error(ENOSPC, Cat("a cluster has ", kMaxMachines, " machines at most"));
  machines.push_back({RandomId(), std::string(host), founder});
  return absl::OkStatus();
}

const ClusterFile::Machine* ClusterFile::Find(std::string_view host) const {
  const auto found = std::ranges::find(machines, host, &Machine::host);
  return found == machines.end() ? nullptr : &*found;
}

std::vector<std::string> ClusterFile::hosts() const {
  std::vector<std::string> all;
  all.reserve(machines.size());
  for (const Machine& machine : machines) all.push_back(machine.host);
  return all;
}

std::string ClusterFile::Url(const std::string& host, uint16_t port) const {
  return Cat(authority ? "https://" : "http://", Address{host, port}.ToString());
}

absl::StatusOr<std::unique_ptr<replication::Registry>> ClusterFile::OpenRegistry(
    std::span<const std::string> on) const {
  replication::Etcd::Options options{.insecure = true};
  for (const std::string& host : on)
    options.urls += Cat(options.urls.empty() ? "" : ",", Url(host, ports.etcd()));
  if (authority) {
    KFS_ASSIGN_OR_RETURN(options.tls, authority->IssueFor({}, kCertificateDays));
  }
  return replication::Registry::Open(options, "default");
}

}  // namespace kestrelfs::node
