// The calling thread lists the tree and writes the sink. Other threads meanwhile read the small
// files of the loads that lie between.
#include <deque>

#include "common/limits.h"
#include "common/path.h"
#include "common/strings.h"
#include "kestrelfs/transfer.h"
#include "libfs/background.h"
#include "libfs/path_error.h"
#include "libfs/transfer/entry.h"
#include "libfs/transfer/sink.h"

namespace kestrelfs {

namespace transfer {
namespace {

struct Outgoing {
  Entry entry;
  Buffer data;

  bool is_small_file() const { return S_ISREG(entry.mode) && entry.size < kMaxLoadBytes; }
};

using Fetched = absl::StatusOr<std::vector<Outgoing>>;

Fetched Fetch(const Client& client, std::string_view top, std::vector<Outgoing> load) {
  std::vector<std::string> files;
  std::vector<std::string> directories;
  for (const Outgoing& item : load) {
    if (item.is_small_file()) files.push_back(JoinPath(top, item.entry.name));
    if (S_ISDIR(item.entry.mode)) directories.push_back(JoinPath(top, item.entry.name));
  }
  std::vector<absl::StatusOr<Buffer>> contents = client.ReadMany(files);
  const auto infos = client.StatMany(directories, {.exact_directories = true});
  auto content = contents.begin();
  auto info = infos.begin();
  for (Outgoing& item : load) {
    if (item.is_small_file()) {
      KFS_RETURN_IF_ERROR(content->status());
      item.data = *std::move(*content++);
    } else if (S_ISDIR(item.entry.mode)) {
      KFS_ASSIGN_OR_RETURN(const FileInfo exact, *info++);
      item.entry.mtime_ns = exact.mtime_ns;
    } else if (S_ISLNK(item.entry.mode)) {
      KFS_ASSIGN_OR_RETURN(item.entry.link, client.ReadLink(JoinPath(top, item.entry.name)));
    }
  }
  return load;
}

class Exporter {
 public:
  Exporter(const Client& client, std::string_view top, Sink& sink, const TransferOptions& options)
      : client_(client), top_(top), sink_(sink), options_(options) {}

  absl::StatusOr<TransferCounts> Run(uint64_t top_inode) {
    if (options_.on_progress) KFS_RETURN_IF_ERROR(FindTotals());
    KFS_RETURN_IF_ERROR(List("", top_inode));
    KFS_RETURN_IF_ERROR(Ship(0));
    KFS_RETURN_IF_ERROR(sink_.Finish());
    return done_;
  }

 private:
  absl::Status FindTotals() {
    auto count = [this](const std::string&, std::span<const DirEntry> entries) {
      for (const DirEntry& found : entries)
        Count(found.type, found.info ? found.info->size : 0, total_);
      return absl::OkStatus();
    };
    return client_.Walk(top_, count, {.with_info = true});
  }

  absl::Status List(const std::string& prefix, uint64_t inode) {
    const std::string path = JoinPath(top_, prefix);
    for (DirCursor cursor{.directory = inode}; !cursor.done;) {
      KFS_ASSIGN_OR_RETURN(const std::vector<DirEntry> page,
                           client_.ReadDirPage(path, cursor, {.with_info = true}));
      for (const DirEntry& found : page) {
        if (!found.info)
          return libfs::About(JoinPath(path, found.name), Error(EIO, "its record is damaged"));
        const FileInfo& info = *found.info;
        const std::string name = prefix + found.name;
        load_.push_back({{name, info.mode, info.size, info.mtime_ns, info.uid, info.gid}});
        load_bytes_ += info.size;
        if (load_.size() >= kBatchWindow || load_bytes_ >= kMaxLoadBytes)
          KFS_RETURN_IF_ERROR(Ship(kMaxLoadsInFlight - 1));
        if (info.is_directory()) KFS_RETURN_IF_ERROR(List(name + '/', info.inode));
      }
    }
    return absl::OkStatus();
  }

  absl::Status Ship(size_t leave_running) {
    load_bytes_ = 0;
    fetches_.emplace_back([this, load = std::exchange(load_, {})]() mutable {
      return Fetch(client_, top_, std::move(load));
    });
    for (; fetches_.size() > leave_running; fetches_.pop_front()) {
      KFS_ASSIGN_OR_RETURN(std::vector<Outgoing> load, fetches_.front().Get());
      for (Outgoing& item : load) KFS_RETURN_IF_ERROR(Write(item));
      Report();
    }
    return absl::OkStatus();
  }

  absl::Status Write(Outgoing& item) {
    if (InterruptScope::Poll()) return Error(EINTR);
    Entry& entry = item.entry;
    if (!S_ISREG(entry.mode) && !S_ISDIR(entry.mode) && !S_ISLNK(entry.mode)) {
      if (options_.on_warning)
        options_.on_warning(
            Cat("skipping ", Quote(entry.name), ": not a file, directory or symlink"));
    } else if (item.is_small_file()) {
      entry.size = item.data.size();
      KFS_RETURN_IF_ERROR(
          sink_.AddFile(entry, [&](const Sink::Write& write) { return write(item.data.view()); }));
    } else {
      KFS_RETURN_IF_ERROR(S_ISREG(entry.mode) ? WriteLarge(entry) : sink_.Add(entry));
    }
    Count(entry.mode, entry.size, done_);
    return absl::OkStatus();
  }

  absl::Status WriteLarge(Entry& entry) {
    const std::string path = JoinPath(top_, entry.name);
    KFS_ASSIGN_OR_RETURN(const std::unique_ptr<File> file, client_.Open(path, O_NOFOLLOW));
    entry.size = file->opened_as().size;
    const uint64_t bytes_before = done_.bytes;
    auto read = [&](std::span<char> buffer) -> absl::StatusOr<size_t> {
      Report();
      const uint64_t left = entry.size - (done_.bytes - bytes_before);
      buffer = buffer.first(std::min<uint64_t>(buffer.size(), left));
      KFS_ASSIGN_OR_RETURN(const size_t count, file->Read(buffer));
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

  const Client& client_;
  const std::string_view top_;
  Sink& sink_;
  const TransferOptions& options_;
  TransferCounts total_;
  TransferCounts done_;
  std::vector<Outgoing> load_;
  uint64_t load_bytes_ = 0;
  std::deque<libfs::Background<Fetched>> fetches_;
};

}  // namespace
}  // namespace transfer

absl::StatusOr<TransferCounts> Export(const Client& client, std::string_view source,
                                      const std::string& destination,
                                      const TransferOptions& options) {
  KFS_ASSIGN_OR_RETURN(const FileInfo top, client.Stat(source));
  if (!top.is_directory())
    return libfs::About(source, Error(ENOTDIR, "Not a directory; 'kestrelfs cp' copies one file"));
  KFS_ASSIGN_OR_RETURN(std::unique_ptr<transfer::Sink> sink, transfer::MakeTarSink(destination));
  if (sink == nullptr) {
    KFS_ASSIGN_OR_RETURN(sink, transfer::MakeFolderSink(destination));
  }
  return transfer::Exporter(client, source, *sink, options).Run(top.inode);
}

}  // namespace kestrelfs
