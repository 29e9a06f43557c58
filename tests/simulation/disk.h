#ifndef KESTRELFS_TESTS_SIMULATION_DISK_H_
#define KESTRELFS_TESTS_SIMULATION_DISK_H_

#include <memory>
#include <optional>
#include <string_view>

#include "common/kv/database.h"
#include "tests/simulation/host.h"

namespace kestrelfs::simulation {

// What has been synced to a machine's one database. It outlives the machine's crashes.
struct DiskImage {
  // Parses a record of kv::kMeta, and leaves `record` alone if there is none.
  void Read(std::string_view key, google::protobuf::MessageLite& record) const;

  kv::Changes tables;
  bool drops_syncs = false;  // A planted bug.
};

// One host's way to its image. A commit takes a while, and a crash in the middle may keep or lose
// it. It has no checkpoints and no snapshots, and never fills up.
class SimulatedDisk final : public kv::Disk {
 public:
  SimulatedDisk(Host& host, DiskImage& image) : host_(host), image_(image) {}

  absl::StatusOr<std::unique_ptr<kv::Database>> Open(kv::Database::Options options) override;

 private:
  Host& host_;
  DiskImage& image_;
};

}  // namespace kestrelfs::simulation

#endif  // KESTRELFS_TESTS_SIMULATION_DISK_H_
