#ifndef KESTRELFS_TOOLS_NODE_NODE_FOLDER_H_
#define KESTRELFS_TOOLS_NODE_NODE_FOLDER_H_

#include <string>
#include <string_view>
#include <utility>

#include "common/base/local_file.h"
#include "tools/node/cluster_file.h"

namespace kestrelfs::node {

// EBADMSG if it is damaged, and ENOTSUP for a newer format.
absl::StatusOr<v1::NodeRecord> ParseNodeRecord(std::string_view bytes);

// A machine's folder, locked for as long as this lives. It holds a folder for each role, what those
// need to start, and the node's own record. It is for one thread.
class NodeFolder {
 public:
  // Refuses one that is another machine's, or a single server's. Writes the key and the
  // certificates.
  static absl::StatusOr<NodeFolder> Open(const std::string& path, const ClusterFile& file,
                                         const std::string& host, const std::string& listen);

  std::string PathOf(std::string_view name) const;
  bool Has(std::string_view name) const;
  std::string key_file() const { return PathOf("key"); }
  std::string tls_folder() const { return PathOf("tls"); }
  std::string etcd_list() const { return PathOf("etcd-urls"); }

  const v1::NodeRecord& record() const { return record_; }

  // Stores them, if they are news.
  absl::Status Remember(const v1::Layout& layout, bool formed);

 private:
  NodeFolder(std::string path, LocalFile lock) : path_(std::move(path)), lock_(std::move(lock)) {}
  absl::Status Claim(const ClusterFile& file, const std::string& host);
  absl::Status Store(const v1::NodeRecord& record);

  std::string path_;
  LocalFile lock_;
  v1::NodeRecord record_;
};

}  // namespace kestrelfs::node

#endif  // KESTRELFS_TOOLS_NODE_NODE_FOLDER_H_
