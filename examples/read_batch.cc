// Reads all the files of a directory in one batch, as a C++ data loader would.
//
//   bazel run //examples:read_batch -- HOST:PORT DIRECTORY

#include <iostream>
#include <string>
#include <vector>

#include "kestrelfs/client.h"

namespace {

absl::Status ReadDirectory(const std::string& address, const std::string& directory) {
  const auto client = kestrelfs::Client::Connect(address);
  if (!client.ok()) return client.status();
  const auto entries = (*client)->ReadDir(directory);
  if (!entries.ok()) return entries.status();

  std::vector<std::string> paths;
  for (const kestrelfs::DirEntry& entry : *entries) {
    if (S_ISREG(entry.type)) paths.push_back(directory + "/" + entry.name);
  }
  size_t bytes = 0;
  for (const absl::StatusOr<kestrelfs::Buffer>& content : (*client)->ReadMany(paths)) {
    if (!content.ok()) return content.status();
    bytes += content->size();
  }
  std::cout << "read " << paths.size() << " files, " << bytes << " bytes\n";
  return absl::OkStatus();
}

}  // namespace

int main(int argc, char** argv) {
  if (argc != 3) {
    std::cerr << "usage: read_batch HOST:PORT DIRECTORY\n";
    return 2;
  }
  const absl::Status status = ReadDirectory(argv[1], argv[2]);
  if (!status.ok()) std::cerr << status.message() << '\n';
  return status.ok() ? 0 : 1;
}
