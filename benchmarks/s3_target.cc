#include "benchmarks/targets.h"
#include "common/base/status.h"
#include "common/s3/object_store.h"

namespace kestrelfs::benchmarks {

namespace {

// Keeps each file as one object, with one request for each.
class S3Target final : public bench::Target {
 public:
  explicit S3Target(std::unique_ptr<s3::ObjectStore> store) : store_(std::move(store)) {}

  absl::Status Write(Items items) override {
    for (const bench::Item& item : items)
      KFS_RETURN_IF_ERROR(store_->Put(KeyOf(item), item.content));
    return absl::OkStatus();
  }

  absl::Status Read(Items items, Inspect inspect) override {
    for (const bench::Item& item : items) {
      KFS_ASSIGN_OR_RETURN(const std::string found, store_->Get(KeyOf(item)));
      KFS_RETURN_IF_ERROR(inspect(item, found));
    }
    return absl::OkStatus();
  }

  // A key needs no directories.
  absl::Status Mkdir(Items) override { return absl::OkStatus(); }

  absl::Status Stat(Items) override { return Unsupported(); }
  absl::Status Unlink(Items) override { return Unsupported(); }
  absl::Status Rename(const std::string&, const std::string&) override { return Unsupported(); }
  absl::Status Rmdir(const std::string&) override { return Unsupported(); }
  absl::StatusOr<std::vector<std::string>> List(const std::string&) override {
    return Unsupported();
  }
  absl::StatusOr<std::unique_ptr<Stream>> Open(const std::string&, bool) override {
    return Unsupported();
  }

 private:
  static std::string KeyOf(const bench::Item& item) { return item.path.substr(1); }
  static absl::Status Unsupported() { return Error(ENOTSUP, "an S3 target only writes and reads"); }

  const std::unique_ptr<s3::ObjectStore> store_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<bench::Target>> MakeS3Target(const std::string& url) {
  KFS_ASSIGN_OR_RETURN(auto store, s3::ObjectStore::Open(url));
  return std::make_unique<S3Target>(std::move(store));
}

}  // namespace kestrelfs::benchmarks
