#include <fcntl.h>

#include <optional>

#include "benchmarks/targets.h"
#include "benchmarks/tcp_loop.h"
#include "common/base/status.h"

namespace kestrelfs::benchmarks {

namespace {

// Keeps the files end to end in one local file. Each reading thread gets a TcpLoop of its own.
class TcpTarget final : public bench::Target {
 public:
  TcpTarget(LocalFile packed, size_t file_bytes, std::string certificates)
      : packed_(std::move(packed)),
        file_bytes_(file_bytes),
        certificates_(std::move(certificates)) {}

  absl::Status Write(Items items) override {
    for (const bench::Item& item : items)
      KFS_RETURN_IF_ERROR(packed_.WriteAt(item.content, item.index * file_bytes_));
    return packed_.Sync();
  }

  absl::Status Read(Items items, Inspect inspect) override {
    // The workload's threads end before the target does.
    thread_local std::optional<TcpLoop> loop;
    thread_local std::string buffer;
    if (!loop) loop.emplace(packed_, file_bytes_, certificates_);
    buffer.resize(items.size() * file_bytes_);
    std::vector<uint32_t> numbers;
    for (const bench::Item& item : items) numbers.push_back(item.index);
    loop->Read(numbers, buffer);
    for (size_t i = 0; i < items.size(); ++i) {
      KFS_RETURN_IF_ERROR(
          inspect(items[i], std::string_view(buffer).substr(i * file_bytes_, file_bytes_)));
    }
    return absl::OkStatus();
  }

  absl::Status Stat(Items) override { return NoNames(); }
  absl::Status Unlink(Items) override { return NoNames(); }
  absl::Status Mkdir(Items) override { return NoNames(); }
  absl::Status Rename(const std::string&, const std::string&) override { return NoNames(); }
  absl::Status Rmdir(const std::string&) override { return NoNames(); }
  absl::StatusOr<std::vector<std::string>> List(const std::string&) override { return NoNames(); }
  absl::StatusOr<std::unique_ptr<Stream>> Open(const std::string&, bool) override {
    return NoNames();
  }

 private:
  static absl::Status NoNames() { return Error(ENOTSUP, "the TCP loop has no names"); }

  const LocalFile packed_;
  const size_t file_bytes_;
  const std::string certificates_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<bench::Target>> MakeTcpTarget(const std::string& packed_file,
                                                             size_t file_bytes,
                                                             std::string certificates) {
  KFS_ASSIGN_OR_RETURN(LocalFile packed, LocalFile::Open(packed_file, O_RDWR | O_CREAT));
  return std::make_unique<TcpTarget>(std::move(packed), file_bytes, std::move(certificates));
}

}  // namespace kestrelfs::benchmarks
