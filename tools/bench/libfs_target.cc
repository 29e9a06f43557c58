#include "tools/bench/libfs_target.h"

#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::bench {

namespace {

std::vector<std::string> PathsOf(Target::Items items) {
  std::vector<std::string> paths;
  paths.reserve(items.size());
  for (const Item& item : items) paths.push_back(item.path);
  return paths;
}

class LibFsStream final : public Target::Stream {
 public:
  explicit LibFsStream(std::unique_ptr<File> file) : file_(std::move(file)) {}

  absl::Status Write(std::string_view data) override { return file_->Write(data); }
  absl::StatusOr<size_t> Read(std::span<char> buffer) override { return file_->Read(buffer); }
  absl::Status Close() override { return file_->Close(); }

 private:
  const std::unique_ptr<File> file_;
};

// Makes one batch call for each span of items, through a client that it borrows.
class LibFsTarget final : public Target {
 public:
  explicit LibFsTarget(const Client& client) : client_(client) {}

  absl::Status Write(Items items) override {
    std::vector<WriteItem> writes;
    writes.reserve(items.size());
    for (const Item& item : items) writes.push_back({item.path, item.content});
    return FirstFailure(client_.WriteMany(writes));
  }

  absl::Status Read(Items items, Inspect inspect) override {
    const std::vector<absl::StatusOr<Buffer>> contents = client_.ReadMany(PathsOf(items));
    for (size_t i = 0; i < items.size(); ++i) {
      KFS_RETURN_IF_ERROR(contents[i].ok() ? inspect(items[i], contents[i]->view())
                                           : contents[i].status());
    }
    return absl::OkStatus();
  }

  absl::Status Stat(Items items) override {
    const std::vector<absl::StatusOr<FileInfo>> infos = client_.StatMany(PathsOf(items));
    for (size_t i = 0; i < items.size(); ++i) {
      KFS_RETURN_IF_ERROR(infos[i].status());
      if (infos[i]->size != items[i].content.size())
        return Error(EIO, Cat(Quote(items[i].path), " has the wrong size"));
    }
    return absl::OkStatus();
  }

  absl::Status Unlink(Items items) override {
    return FirstFailure(client_.UnlinkMany(PathsOf(items)));
  }
  absl::Status Mkdir(Items items) override {
    return FirstFailure(client_.MkdirMany(PathsOf(items)));
  }
  absl::Status Rename(const std::string& from, const std::string& to) override {
    return client_.Rename(from, to);
  }
  absl::Status Rmdir(const std::string& path) override { return client_.Rmdir(path); }

  absl::StatusOr<std::vector<std::string>> List(const std::string& path) override {
    KFS_ASSIGN_OR_RETURN(std::vector<DirEntry> entries, client_.ReadDir(path));
    std::vector<std::string> names;
    names.reserve(entries.size());
    for (DirEntry& entry : entries) names.push_back(std::move(entry.name));
    return names;
  }

  absl::StatusOr<std::unique_ptr<Stream>> Open(const std::string& path, bool write) override {
    KFS_ASSIGN_OR_RETURN(auto file,
                         client_.Open(path, write ? O_WRONLY | O_CREAT | O_EXCL : O_RDONLY));
    return std::make_unique<LibFsStream>(std::move(file));
  }

 private:
  const Client& client_;
};

}  // namespace

std::unique_ptr<Target> MakeLibFsTarget(const Client& client) {
  return std::make_unique<LibFsTarget>(client);
}

}  // namespace kestrelfs::bench
