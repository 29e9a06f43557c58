// Export, and the walk that it shares with copies.
#include "tools/transfer/export.h"

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/strings.h"
#include "common/s3/bucket_client.h"
#include "libfs/file/background.h"
#include "libfs/namespace/path_error.h"
#include "tools/transfer/hard_link_finder.h"
#include "tools/transfer/xattrs.h"

namespace kestrelfs {

namespace transfer {
namespace {

// An entry on its way to the sink. A small file has its bytes with it, once they are fetched.
struct Outgoing {
  Entry entry;
  bool wants_bytes = true;
  bool has_xattrs = false;
  Buffer data;
  absl::Status status;

  bool has_data() const { return wants_bytes && S_ISREG(entry.mode) && !entry.is_hard_link(); }
  bool is_small_file() const { return has_data() && entry.size < kMaxLoadBytes; }
};

// Makes one batch call for the items that are `wanted`, and `keep`s each value.
void FetchEach(const std::string& top, std::vector<Outgoing>& load, auto wanted, auto call,
               auto keep) {
  std::vector<Outgoing*> items;
  std::vector<std::string> paths;
  for (Outgoing& item : load) {
    if (!item.status.ok() || !wanted(item)) continue;
    items.push_back(&item);
    paths.push_back(JoinPath(top, item.entry.name));
  }
  auto values = call(paths);
  for (size_t i = 0; i < items.size(); ++i) {
    items[i]->status = values[i].status();
    if (values[i].ok()) keep(*items[i], *std::move(values[i]));
  }
}

std::vector<Outgoing> Fetch(const libfs::TreeClient& tree, std::vector<Outgoing> load) {
  using Paths = libfs::TreeClient::Paths;
  FetchEach(
      tree.top(), load, [](const Outgoing& item) { return item.is_small_file(); },
      [&](Paths paths) { return tree.ReadMany(paths); },
      [](Outgoing& item, Buffer data) { item.data = std::move(data); });
  FetchEach(
      tree.top(), load, [](const Outgoing& item) { return S_ISLNK(item.entry.mode); },
      [&](Paths paths) { return tree.ReadLinkMany(paths); },
      [](Outgoing& item, std::string target) { item.entry.link = std::move(target); });
  FetchEach(
      tree.top(), load, [](const Outgoing& item) { return item.has_xattrs; },
      [&](Paths paths) { return tree.GetXattrsMany(paths); },
      [](Outgoing& item, std::vector<Xattr> xattrs) { item.entry.xattrs = std::move(xattrs); });
  return load;
}

// One SendTree call. The calling thread lists the tree and writes the sink. Other threads meanwhile
// read the small files of the loads that lie between, and share only `tree_` with it.
class Exporter {
 public:
  Exporter(const libfs::TreeClient& tree, Sink& sink, const SendOptions& options)
      : tree_(tree), sink_(sink), options_(options) {}

  absl::StatusOr<TransferCounts> Run(uint64_t top_inode) {
    if (options_.on_progress) {
      KFS_ASSIGN_OR_RETURN(total_, CountTree(tree_));
    }
    KFS_RETURN_IF_ERROR(tree_.WalkSorted(
        top_inode, {.with_info = true, .exact_directories = options_.keep == Keep::kAll},
        [this](const std::string& path, const absl::StatusOr<DirEntry>& found) {
          return found.ok() ? Add(path, *found) : Fail(found.status());
        }));
    KFS_RETURN_IF_ERROR(Ship(0));
    KFS_RETURN_IF_ERROR(sink_.Finish());
    return done_;
  }

 private:
  absl::Status Fail(const absl::Status& cause) const {
    return options_.on_failure ? options_.on_failure(cause) : cause;
  }

  absl::Status Add(const std::string& path, const DirEntry& found) {
    if (!found.info) return Fail(libfs::About(path, Error(EIO, "its record is damaged")));
    const FileInfo& info = *found.info;
    Outgoing& item = load_.emplace_back();
    item.wants_bytes = !options_.without_bytes;
    item.entry = {
        path.substr(top_length_), info.mode, info.size, info.mtime_ns, info.uid, info.gid};
    if (options_.keep == Keep::kAll && !IsSpecial(info.mode)) {
      if (!info.is_directory())
        item.entry.original = link_finder_.OriginalOf({0, info.inode}, info.nlink, item.entry.name);
      item.has_xattrs = info.has_xattrs && !item.entry.is_hard_link();
    }
    load_bytes_ += path.size() + (item.has_data() ? info.size : 0) +
                   (item.has_xattrs ? kMaxLoadBytes / kXattrWindow : 0);
    return load_.size() >= kBatchWindow || load_bytes_ >= kMaxLoadBytes
               ? Ship(kMaxLoadsInFlight - 1)
               : absl::OkStatus();
  }

  absl::Status Ship(size_t leave_running) {
    load_bytes_ = 0;
    fetches_.Push([this, load = std::exchange(load_, {})]() mutable {
      return Fetch(tree_, std::move(load));
    });
    while (fetches_.size() > leave_running) {
      for (Outgoing& item : fetches_.Pop()) KFS_RETURN_IF_ERROR(Write(item));
      Report();
    }
    return absl::OkStatus();
  }

  absl::Status Write(Outgoing& item) {
    if (InterruptScope::Poll()) return Error(EINTR);
    if (!item.status.ok()) return Fail(item.status);
    Entry& entry = item.entry;
    if (IsSpecial(entry.mode)) {
      if (options_.on_failure) return Fail(NotCopied(JoinPath(tree_.top(), entry.name)));
      if (options_.on_warning) options_.on_warning(Skipping(entry));
    } else if (item.is_small_file()) {
      entry.size = item.data.size();
      KFS_RETURN_IF_ERROR(
          sink_.AddFile(entry, [&](const Sink::Write& write) { return write(item.data.view()); }));
    } else {
      KFS_RETURN_IF_ERROR(item.has_data() ? WriteLarge(entry) : sink_.Add(entry));
    }
    Count(entry.mode, entry.size, done_);
    return absl::OkStatus();
  }

  absl::Status WriteLarge(Entry& entry) {
    const std::string path = JoinPath(tree_.top(), entry.name);
    const absl::StatusOr<std::unique_ptr<File>> opened = tree_.Open(path);
    if (!opened.ok()) return Fail(opened.status());
    File& file = **opened;
    entry.size = file.opened_as().size;
    const uint64_t bytes_before = done_.bytes;
    auto read = [&](std::span<char> buffer) -> absl::StatusOr<size_t> {
      Report();
      const uint64_t left = entry.size - (done_.bytes - bytes_before);
      buffer = buffer.first(std::min<uint64_t>(buffer.size(), left));
      KFS_ASSIGN_OR_RETURN(const size_t count, file.Read(buffer));
      if (count < buffer.size()) return libfs::About(path, Error(ESTALE, "it shrank meanwhile"));
      done_.bytes += count;
      return count;
    };
    KFS_RETURN_IF_ERROR(
        sink_.AddFile(entry, [&](const Sink::Write& write) { return Pump(read, write); }));
    done_.bytes = bytes_before;
    return absl::OkStatus();
  }

  void Report() const {
    if (options_.on_progress) options_.on_progress(ProgressOf(done_, total_));
  }

  const libfs::TreeClient& tree_;
  const size_t top_length_ = JoinPath(tree_.top(), "").size();
  Sink& sink_;
  const SendOptions& options_;
  TransferCounts total_;
  TransferCounts done_;
  HardLinkFinder link_finder_;
  std::vector<Outgoing> load_;
  uint64_t load_bytes_ = 0;
  libfs::BackgroundQueue<std::vector<Outgoing>> fetches_;
};

}  // namespace

absl::StatusOr<uint64_t> FindDirectory(const Client& client, std::string_view path) {
  KFS_ASSIGN_OR_RETURN(const FileInfo top, client.Stat(path));
  if (top.is_directory()) return top.inode;
  return libfs::About(path, Error(ENOTDIR, "Not a directory; 'kestrelfs cp' copies one file"));
}

absl::StatusOr<TransferCounts> CountTree(const libfs::TreeClient& tree) {
  TransferCounts total;
  auto count = [&](const std::string&, std::span<const DirEntry> entries) {
    for (const DirEntry& found : entries)
      Count(found.type, found.info ? found.info->size : 0, total);
    return absl::OkStatus();
  };
  KFS_RETURN_IF_ERROR(tree.client().Walk(tree.top(), count, {.with_info = true}));
  return total;
}

absl::StatusOr<TransferCounts> SendTree(const libfs::TreeClient& tree, uint64_t inode, Sink& sink,
                                        const SendOptions& options) {
  return Exporter(tree, sink, options).Run(inode);
}

}  // namespace transfer

absl::StatusOr<TransferCounts> Export(const Client& client, std::string_view source,
                                      const std::string& destination,
                                      const TransferOptions& options) {
  if (s3::ObjectUrl::Is(destination)) return ExportToBucket(client, source, destination, {options});
  KFS_ASSIGN_OR_RETURN(const uint64_t top, transfer::FindDirectory(client, source));
  KFS_ASSIGN_OR_RETURN(std::unique_ptr<transfer::Sink> sink, transfer::MakeTarSink(destination));
  if (sink == nullptr) {
    KFS_ASSIGN_OR_RETURN(
        sink, transfer::MakeFolderSink(destination, transfer::Keep::kAll, options.on_warning));
  }
  return transfer::SendTree(libfs::TreeClient(client, std::string(source)), top, *sink, {options});
}

}  // namespace kestrelfs
