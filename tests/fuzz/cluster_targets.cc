// Cluster files, the labels of disks and clients, and backups in a bucket.

#include <string>
#include <vector>

#include "common/base/checksum.h"
#include "common/base/codec.h"
#include "common/rpc/client_accounts.h"
#include "common/security/token.h"
#include "store/disks.h"
#include "tests/fuzz/targets.h"
#include "tools/admin/backup_shelf.h"
#include "tools/node/layout.h"
#include "tools/node/node_folder.h"

namespace kestrelfs::fuzz {
namespace {

// A checksum would stop the fuzzer.
std::string SealedAfter(std::string head, std::string_view body) {
  AppendU32(head, Crc32c(body));
  return head.append(body);
}

void ReadClusterFile(std::string_view input) {
  const absl::StatusOr<node::ClusterFile> file = node::ClusterFile::Parse(input);
  if (!file.ok()) return;
  Require(OrDie(node::ClusterFile::Parse(file->Text())).Text() == file->Text(),
          "a cluster file changes as it is saved");
  const v1::Layout layout = node::FirstLayout(*file);
  Require(
      layout.machines().empty() || node::HoldersOf(layout, 0).size() == file->settings.replicas(),
      "a group lacks replicas");
}

std::vector<std::string> ClusterFileSeeds() {
  node::ClusterFile file{.key = security::NewKey(1), .ports = {7410}};
  file.settings.set_groups(2);
  file.settings.set_replicas(1);
  file.settings.set_copies(1);
  file.settings.set_lease_ms(1500);
  file.settings.set_rebuild_delay_ms(30'000);
  for (const char* host : {"one", "::2"})
    Require(file.Add(host, true).ok(), "a good host is refused");
  return {file.Text()};
}

const Registration kClusterFile("cluster_file", {ReadClusterFile, ClusterFileSeeds});

const Registration kMachineRecords(
    "machine_records",
    {[](std::string_view input) {
       node::ParseNodeRecord(input).IgnoreError();
       node::ParseNodeRecord(SealedAfter("KFSNODE_", input)).IgnoreError();
       store::ParseDiskLabel(input).IgnoreError();
       const auto label = store::ParseDiskLabel(SealedAfter("KFSDISKL", input));
       Require(!label.ok() ||
                   store::DiskOf(uint64_t{label->number()} << store::kDiskShift) == label->number(),
               "a disk's number does not fit a segment's");
     },
     [] { return std::vector<std::string>{"\x08\x01\x20\x07"}; }});

const Registration kClientLabel(
    "client_label",
    {[](std::string_view input) {
       v1::Claims user;
       user.set_uid(7);
       const v1::ClientLabel label =
           rpc::ClientAccounts().Admit(user, input, "peer").account->Describe().label();
       Require(label.uid() == 7 && label.ByteSizeLong() < 3 * kMaxLabelBytes,
               "a label is taken as it comes");
     },
     [] { return std::vector{rpc::OwnLabel("job")}; }});

const Registration kBackupShelf(
    "backup_shelf",
    {[](std::string_view input) {
       libfs::ParseManifest(input).IgnoreError();
       libfs::ParseManifest(SealedAfter(std::string("KFSBKSET\0\0\0\1", 12), input)).IgnoreError();
       libfs::ParseRun(input).IgnoreError();
     },
     [] {
       v1::BackupManifest manifest;
       manifest.add_runs()->set_length(9);
       v1::BackupRecord record;
       record.mutable_data()->mutable_piece()->set_length(9);
       std::string run;
       libfs::AppendToRun(record, run);
       return std::vector{libfs::EncodeManifest(manifest), manifest.SerializeAsString(), run};
     }});

}  // namespace

}  // namespace kestrelfs::fuzz
