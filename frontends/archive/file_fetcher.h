#ifndef KESTRELFS_FRONTENDS_ARCHIVE_FILE_FETCHER_H_
#define KESTRELFS_FRONTENDS_ARCHIVE_FILE_FETCHER_H_

#include "frontends/archive/archive.h"

namespace kestrelfs::archive {

// Gathers entries into loads, so that the bytes of small files can be fetched together. It is for
// one thread, on which Add and Flush run the handler. The caller must Flush at the end.
class FileFetcher {
 public:
  struct File {
    std::string path;
    Entry entry;
    std::string bytes;
  };
  using Files = std::vector<File>;

  static bool IsSmall(const Entry& entry);
  // Fills in the bytes of small files.
  static absl::Status Fill(s3::ObjectStore& store, Files& files);
  // Passes a file's pieces on with their offsets, several to a request.
  static absl::Status Stream(s3::ObjectStore& store, const File& file,
                             const std::function<absl::Status(uint64_t, std::string_view)>& write);

  // `handle` gets the entries a load at a time, without their bytes.
  explicit FileFetcher(std::function<absl::Status(Files&)> handle) : handle_(std::move(handle)) {}

  absl::Status Add(std::string path, const Entry& entry);
  absl::Status Flush();

 private:
  const std::function<absl::Status(Files&)> handle_;
  Files files_;
  size_t bytes_ = 0;
};

}  // namespace kestrelfs::archive

#endif  // KESTRELFS_FRONTENDS_ARCHIVE_FILE_FETCHER_H_
