// The calling thread reads the source and makes the directories. Files go in loads, which other
// threads store meanwhile. Two entries of one path are never in flight together, so the later one
// wins.
#include <deque>
#include <filesystem>

#include "absl/container/flat_hash_set.h"
#include "common/limits.h"
#include "common/path.h"
#include "common/strings.h"
#include "kestrelfs/transfer.h"
#include "libfs/background.h"
#include "libfs/transfer/directories.h"
#include "libfs/transfer/load.h"
#include "libfs/transfer/placer.h"
#include "libfs/transfer/source.h"

namespace kestrelfs {

namespace transfer {
namespace {

class Importer {
 public:
  // `folder` is empty for an archive.
  Importer(const Client& client, Source& source, std::string folder, std::string_view destination,
           const ImportOptions& options)
      : client_(client),
        source_(source),
        folder_(std::move(folder)),
        destination_(destination),
        options_(options) {}

  absl::StatusOr<TransferCounts> Run() {
    KFS_RETURN_IF_ERROR(client_.MakeDirs(destination_));
    const absl::Status status =
        source_.ForEach([this](Entry entry, const Reader& read) { return Add(entry, read); });
    // What a damaged archive gave before the damage is whole, and worth keeping.
    if (ErrorNumber(status) == EBADMSG) Drain().IgnoreError();
    KFS_RETURN_IF_ERROR(status);
    KFS_RETURN_IF_ERROR(Drain());
    KFS_RETURN_IF_ERROR(directories_.Finish());
    if (refused_ == 0) return counts_;
    return Error(EINVAL, Cat("imported all but ", refused_, refused_ == 1 ? " entry" : " entries",
                             "; ", first_refusal_));
  }

 private:
  void Warn(const std::string& line) const {
    if (options_.on_warning) options_.on_warning(line);
  }

  absl::Status Refuse(std::string_view name, absl::string_view reason) {
    const std::string line = Cat("refused ", Quote(name), ": ", reason);
    if (refused_++ == 0) first_refusal_ = line;
    Warn(line);
    return absl::OkStatus();
  }

  absl::Status Add(Entry& entry, const Reader& read) {
    if (InterruptScope::Poll()) return Error(EINTR);
    if (!S_ISREG(entry.mode) && !S_ISDIR(entry.mode) && !S_ISLNK(entry.mode)) {
      Warn(Cat("skipping ", Quote(entry.name), ": not a file, directory or symlink"));
      ++counts_.skipped;
      return absl::OkStatus();
    }
    if (folder_.empty()) {
      const std::string name = entry.name;
      if (const absl::Status placed = Place(entry); !placed.ok())
        return Refuse(name, placed.message());
      if (entry.is_hard_link() && entry.link == entry.name) return absl::OkStatus();
      if (busy_.contains(HashOf(entry.name))) KFS_RETURN_IF_ERROR(Drain());
    }
    if (S_ISDIR(entry.mode)) {
      directories_.Need(entry.name, &entry);
    } else {
      KFS_RETURN_IF_ERROR(AddLeaf(std::move(entry), read));
    }
    return ++load_entries_ >= kBatchWindow || load_bytes_ >= kMaxLoadBytes ? Ship()
                                                                           : absl::OkStatus();
  }

  // Rewrites an archive's entry to say where it lands.
  absl::Status Place(Entry& entry) {
    if (entry.name.starts_with('/') && !std::exchange(warned_of_slash_, true))
      Warn(Cat("removing the leading '/' from ", Quote(entry.name), " and any others"));
    KFS_ASSIGN_OR_RETURN(entry.name, placer_.Place(entry.name));
    if (S_ISDIR(entry.mode)) {
      return placer_.TargetOf(entry.name) == nullptr
                 ? absl::OkStatus()
                 : Error(EEXIST, "an earlier entry made it a symlink");
    }
    if (directories_.Knows(entry.name)) return Error(EISDIR, "a directory has its name");
    if (S_ISLNK(entry.mode) && !CheckPath(entry.link).ok())
      return Error(EINVAL, "its target is not a path");
    if (entry.is_hard_link()) {
      const std::string context = Cat("it links to ", Quote(entry.link));
      const absl::StatusOr<std::string> original = placer_.Place(entry.link);
      KFS_RETURN_IF_ERROR(Annotate(original.status(), context));
      if (directories_.Knows(*original) || !directories_.Knows(DirectoryOf(*original)))
        return Error(ENOENT, Cat(context, ", which is no file of the archive"));
      const std::string* target = placer_.TargetOf(*original);
      entry.link = target == nullptr ? *original : *target;
      if (target != nullptr) entry.mode = S_IFLNK | ACCESSPERMS;
    }
    placer_.SetSymlink(entry.name, S_ISLNK(entry.mode) ? entry.link : "");
    return absl::OkStatus();
  }

  absl::Status AddLeaf(Entry entry, const Reader& read) {
    directories_.Need(DirectoryOf(entry.name));
    Item item{.path = JoinPath(destination_, entry.name),
              .local_path = folder_.empty() ? "" : JoinPath(folder_, entry.name),
              .compare = folder_.empty() || options_.compare};
    item.entry = std::move(entry);
    const bool has_data = S_ISREG(item.entry.mode) && !item.entry.is_hard_link();
    if (has_data && item.entry.size >= kMaxLoadBytes) return AddLarge(item, read);
    if (has_data && read) {
      item.data.resize(item.entry.size + 1);  // Only a short read has seen the end.
      KFS_ASSIGN_OR_RETURN(const size_t count, read(item.data));
      item.data.resize(count);
    }
    Count(item.entry.mode, item.entry.size, counts_);
    load_bytes_ += has_data ? item.entry.size : 0;
    if (item.entry.is_hard_link()) {
      busy_.insert({HashOf(item.entry.name), HashOf(item.entry.link)});
      hard_links_.push_back(std::move(item));
      return hard_links_.size() >= kBatchWindow ? Drain() : absl::OkStatus();
    }
    if (folder_.empty()) busy_.insert(HashOf(item.entry.name));
    load_.push_back(std::move(item));
    return absl::OkStatus();
  }

  absl::Status AddLarge(Item& item, Reader read) {
    KFS_RETURN_IF_ERROR(directories_.Make());
    if (!read) {
      KFS_ASSIGN_OR_RETURN(read, OpenLocalFile(item.local_path));
    }
    const uint64_t bytes_before = counts_.bytes;
    KFS_ASSIGN_OR_RETURN(const bool unchanged,
                         StoreStream(client_, item, [&](std::span<char> buffer) {
                           Report();
                           absl::StatusOr<size_t> count = read(buffer);
                           counts_.bytes += count.value_or(0);
                           return count;
                         }));
    counts_.bytes = bytes_before;
    counts_.unchanged += unchanged ? 1 : 0;
    Count(item.entry.mode, item.entry.size, counts_);
    return absl::OkStatus();
  }

  absl::Status Ship() {
    KFS_RETURN_IF_ERROR(directories_.Make());
    KFS_RETURN_IF_ERROR(AwaitLoads(kMaxLoadsInFlight - 1));
    for (Item& item : load_) item.may_exist = !directories_.IsNew(DirectoryOf(item.entry.name));
    loads_.emplace_back(
        [this, load = std::exchange(load_, {})]() mutable { return StoreLoad(client_, load); });
    load_entries_ = 0;
    load_bytes_ = 0;
    Report();
    // This set only grows, until nothing is in flight.
    return busy_.size() > kMaxBusyPaths ? Settle() : absl::OkStatus();
  }

  absl::Status AwaitLoads(size_t leave_running) {
    while (loads_.size() > leave_running) {
      const absl::StatusOr<uint64_t> unchanged = loads_.front().Get();
      loads_.pop_front();
      KFS_RETURN_IF_ERROR(unchanged.status());
      counts_.unchanged += *unchanged;
    }
    return absl::OkStatus();
  }

  absl::Status Drain() {
    KFS_RETURN_IF_ERROR(Ship());
    return Settle();
  }

  absl::Status Settle() {
    KFS_RETURN_IF_ERROR(AwaitLoads(0));
    for (Item& link : std::exchange(hard_links_, {})) KFS_RETURN_IF_ERROR(StoreHardLink(link));
    busy_.clear();
    return absl::OkStatus();
  }

  absl::Status StoreHardLink(const Item& item) {
    const std::string original = JoinPath(destination_, item.entry.link);
    const absl::StatusOr<FileInfo> wanted = client_.Lstat(original);
    if (ErrnoOf(wanted.status()) == ENOENT) {
      return Refuse(item.entry.name,
                    Cat("it links to ", Quote(item.entry.link), ", which is missing"));
    }
    KFS_RETURN_IF_ERROR(wanted.status());
    if (const absl::StatusOr<FileInfo> old = client_.Lstat(item.path); old.ok()) {
      counts_.unchanged += old->inode == wanted->inode ? 1 : 0;
      if (old->inode == wanted->inode) return absl::OkStatus();
      KFS_RETURN_IF_ERROR(client_.Unlink(item.path));
    }
    return client_.Link(original, item.path).status();
  }

  void Report() {
    counts_.directories = directories_.count();
    if (options_.on_progress) options_.on_progress(source_.Progress(counts_));
  }

  static size_t HashOf(const std::string& path) { return std::hash<std::string>()(path); }

  static constexpr size_t kMaxBusyPaths = 256 * kKiB;

  const Client& client_;
  Source& source_;
  const std::string folder_;
  const std::string destination_;
  const ImportOptions& options_;
  TransferCounts counts_;
  uint64_t refused_ = 0;
  std::string first_refusal_;
  bool warned_of_slash_ = false;

  Placer placer_;
  Directories directories_{client_, destination_};
  std::vector<Item> load_;
  size_t load_entries_ = 0;
  size_t load_bytes_ = 0;
  std::vector<Item> hard_links_;
  absl::flat_hash_set<size_t> busy_;  // Hashes of the archive's paths that may not be stored yet.
  std::deque<libfs::Background<absl::StatusOr<uint64_t>>> loads_;
};

}  // namespace
}  // namespace transfer

absl::StatusOr<TransferCounts> Import(const Client& client, const std::string& source,
                                      std::string_view destination, const ImportOptions& options) {
  std::error_code ignored;
  if (source != "-" && std::filesystem::is_directory(source, ignored)) {
    if (!options.encoding.empty())
      return Error(EINVAL,
                   Cat(Quote(source), " is a folder, and an encoding is only for archives"));
    KFS_ASSIGN_OR_RETURN(const auto folder,
                         transfer::OpenFolder(source, options.on_progress != nullptr));
    return transfer::Importer(client, *folder, source, destination, options).Run();
  }
  KFS_ASSIGN_OR_RETURN(const auto names, transfer::NameDecoder::Make(options.encoding));
  KFS_ASSIGN_OR_RETURN(const auto input, transfer::InputFile::Open(source));
  const auto open = transfer::LooksLikeZip(input->start()) ? transfer::OpenZip : transfer::OpenTar;
  KFS_ASSIGN_OR_RETURN(const auto archive, open(*input, *names));
  auto counts = transfer::Importer(client, *archive, "", destination, options).Run();
  if (!names->first_foreign().empty() && options.on_warning) {
    options.on_warning(Cat("names such as ", Quote(names->first_foreign()),
                           " are not UTF-8, and keep their bytes; to convert them, import with an "
                           "encoding such as cp437, cp932 or gbk"));
  }
  return counts;
}

}  // namespace kestrelfs
