#include "tests/simulation/disk.h"

#include "common/base/testing.h"
#include "common/kv/record.h"

namespace kestrelfs::simulation {

namespace {

// All its records stay among the logged ones.
class MemoryDatabase final : public kv::Database {
 public:
  MemoryDatabase(Options options, Host& host, DiskImage& image)
      : Database(std::move(options)), host_(host), image_(image) {
    const MutexLock lock(write_mutex_);
    image_.tables.resize(tables());
    ReplaceLogged(image_.tables);
  }

  absl::StatusOr<std::shared_ptr<kv::Snapshot>> TakeSnapshot() override { return Error(ENOTSUP); }
  uint64_t FileBytes() const override { return 0; }
  DiskRoom Room() const override { return {.free = 1024 * kGiB}; }

  absl::Status Wipe() override {
    const MutexLock lock(write_mutex_);
    kv::Changes kept(tables());
    for (const auto& [key, value] : logged()[kv::kMeta.index]) {
      if (kv::IsLocal(kv::kMeta, key)) kept[kv::kMeta.index].emplace(key, value);
    }
    Sync([&] { image_.tables = kept; });
    ReplaceLogged(std::move(kept));
    return absl::OkStatus();
  }

 private:
  absl::Status View(absl::FunctionRef<absl::Status(MDB_txn*)> body) override {
    return body(nullptr);
  }
  DiskRoom PrepareWrite() override { return Room(); }
  void NoteIdle() override {}
  absl::Status Checkpoint(const kv::Changes&) override { return Error(ENOTSUP); }

  absl::StatusOr<bool> Log(const kv::Changes& staged, bool, bool&) override {
    Sync([&] {
      for (size_t table = 0; table < staged.size(); ++table) {
        for (const auto& [key, change] : staged[table]) {
          change ? void(image_.tables[table][key] = change) : void(image_.tables[table].erase(key));
        }
      }
    });
    return true;
  }

  void Sync(absl::FunctionRef<void()> store) {
    using namespace std::chrono_literals;
    Simulator& simulator = host_.simulator();
    const bool early = simulator.OneIn(2);
    auto reach_disk = [&] {
      if (host_.alive() && !(image_.drops_syncs && simulator.OneIn(2))) store();
    };
    if (early) reach_disk();
    simulator.Sleep(simulator.Between(50us, simulator.OneIn(32) ? 20ms : 1ms));
    if (!early) reach_disk();
  }

  Host& host_;
  DiskImage& image_;
};

}  // namespace

void DiskImage::Read(std::string_view key, google::protobuf::MessageLite& record) const {
  if (tables.empty()) return;
  const auto found = tables[kv::kMeta.index].find(key);
  if (found != tables[kv::kMeta.index].end())
    testing::Must(kv::ParseRecord(key, found->second.value_or(""), record));
}

absl::StatusOr<std::unique_ptr<kv::Database>> SimulatedDisk::Open(kv::Database::Options options) {
  return std::make_unique<MemoryDatabase>(std::move(options), host_, image_);
}

}  // namespace kestrelfs::simulation
