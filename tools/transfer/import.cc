// Import, from a folder or an archive.
//
// clang-format off
// Invariants:
//  - Two entries of one path are never in flight together, so the later one wins.
// clang-format on
#include <filesystem>

#include "absl/container/flat_hash_set.h"
#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/strings.h"
#include "kestrelfs/transfer.h"
#include "libfs/file/background.h"
#include "tools/transfer/directories.h"
#include "tools/transfer/hard_links.h"
#include "tools/transfer/load.h"
#include "tools/transfer/path_resolver.h"
#include "tools/transfer/source.h"
#include "tools/transfer/xattrs.h"

namespace kestrelfs {

namespace transfer {
namespace {

// One Import call. The calling thread reads the source, makes the directories and stores the large
// files. Other files go in loads, which other threads store meanwhile. Those share only `tree_`
// with it, and the destructor cancels them and waits.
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
    // A name that had to be cut short is not worth a second showing.
    const bool shown = options_.on_warning && name.size() > kMaxQuotedBytes;
    if (refused_++ == 0) first_refusal_ = shown ? Cat("refused the first: ", reason) : line;
    Warn(line);
    return absl::OkStatus();
  }

  absl::Status Add(Entry& entry, const Reader& read) {
    if (InterruptScope::Poll()) return Error(EINTR);
    if (IsSpecial(entry.mode)) {
      Warn(Skipping(entry));
      ++counts_.skipped;
      return absl::OkStatus();
    }
    if (folder_.empty()) {
      const std::string name = entry.name;
      if (const absl::Status placed = Place(entry); !placed.ok())
        return Refuse(name, placed.message());
      if (name.starts_with('/') && !std::exchange(warned_of_slash_, true))
        Warn(Cat("removing the leading '/' from ", Quote(name), " and any others"));
      if (entry.is_hard_link() && entry.original == entry.name) return absl::OkStatus();
      if (busy_.contains(HashOf(entry.name)) ||
          (entry.is_hard_link() && unmade_links_.contains(HashOf(entry.original))))
        KFS_RETURN_IF_ERROR(Drain());
    } else if (const absl::Status fits = CheckLength(entry.name); !fits.ok()) {
      return Refuse(entry.name, fits.message());
    }
    if (const absl::Status all = DropUnstorableXattrs(entry, is_root_);
        !all.ok() && !std::exchange(warned_of_xattrs_, true)) {
      Warn(Cat(Quote(entry.name), ", and perhaps others, cannot keep ", all.message()));
    }
    if (directories_.HasDefaultAcl(DirectoryOf(entry.name))) RuleOutInheritedAcls(entry);
    load_bytes_ += BytesOf(entry.xattrs);
    if (S_ISDIR(entry.mode)) {
      directories_.Need(entry.name, &entry);
    } else {
      KFS_RETURN_IF_ERROR(AddLeaf(std::move(entry), read));
    }
    return ++load_entries_ >= kBatchWindow || load_bytes_ >= kMaxLoadBytes ? Ship()
                                                                           : absl::OkStatus();
  }

  // An import makes nothing that other calls could not then reach.
  absl::Status CheckLength(const std::string& name) const {
    if (top_length_ + name.size() < kMaxPathBytes) return absl::OkStatus();
    return Error(ENAMETOOLONG,
                 Cat(ErrnoText(ENAMETOOLONG), "; with the destination, a path has at most ",
                     kMaxPathBytes - 1, " bytes"));
  }

  // Rewrites an archive's entry to say where it lands.
  absl::Status Place(Entry& entry) {
    KFS_ASSIGN_OR_RETURN(entry.name, resolver_.Resolve(entry.name));
    if (!entry.name.empty()) KFS_RETURN_IF_ERROR(CheckLength(entry.name));
    if (S_ISDIR(entry.mode)) {
      return resolver_.TargetOf(entry.name) == nullptr
                 ? absl::OkStatus()
                 : Error(EEXIST, "an earlier entry made it a symlink");
    }
    if (directories_.Knows(entry.name)) return Error(EISDIR, "a directory has its name");
    if (S_ISLNK(entry.mode) && !CheckPath(entry.link).ok())
      return Error(EINVAL, "its target is not a path");
    if (entry.is_hard_link()) {
      if (entry.original.size() >= kMaxPathBytes)
        return Error(ENAMETOOLONG, "the name that it links to is too long");
      const std::string context = Cat("it links to ", Quote(entry.original));
      const absl::StatusOr<std::string> original = resolver_.Resolve(entry.original);
      KFS_RETURN_IF_ERROR(
          Annotate(original.ok() ? CheckLength(*original) : original.status(), context));
      if (directories_.Knows(*original) || !directories_.Knows(DirectoryOf(*original)))
        return Error(ENOENT, Cat(context, ", which is no file of the archive"));
      entry.original = *original;
      if (const std::string* target = resolver_.TargetOf(*original)) {
        entry.link = *target;
        entry.mode = S_IFLNK | ACCESSPERMS;
      }
    }
    resolver_.SetSymlink(entry.name, S_ISLNK(entry.mode) ? entry.link : "");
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
      busy_.insert({HashOf(item.entry.name), HashOf(item.entry.original)});
      unmade_links_.insert(HashOf(item.entry.name));
      link_bytes_ += BytesOf(item.entry.xattrs);
      hard_links_.push_back(std::move(item));
      return hard_links_.size() >= kBatchWindow || link_bytes_ >= kMaxLoadBytes ? Drain()
                                                                                : absl::OkStatus();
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
    auto counting = [&](std::span<char> buffer) {
      Report();
      absl::StatusOr<size_t> count = read(buffer);
      counts_.bytes += count.value_or(0);
      return count;
    };
    KFS_ASSIGN_OR_RETURN(const bool unchanged, StoreStream(tree_, item, counting, [this] {
                           if (InterruptScope::Poll()) loads_.Cancel();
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
    loads_.Push(
        [this, load = std::exchange(load_, {})]() mutable { return StoreLoad(tree_, load); });
    load_entries_ = 0;
    load_bytes_ = 0;
    Report();
    // This set only grows, until nothing is in flight.
    return busy_.size() > kMaxBusyPaths ? Settle() : absl::OkStatus();
  }

  absl::Status AwaitLoads(size_t leave_running) {
    while (loads_.size() > leave_running) {
      KFS_ASSIGN_OR_RETURN(const uint64_t unchanged, loads_.Pop());
      counts_.unchanged += unchanged;
    }
    return absl::OkStatus();
  }

  absl::Status Drain() {
    KFS_RETURN_IF_ERROR(Ship());
    return Settle();
  }

  absl::Status Settle() {
    KFS_RETURN_IF_ERROR(AwaitLoads(0));
    std::vector<Item> links = std::exchange(hard_links_, {});
    const std::vector<absl::StatusOr<bool>> outcomes = StoreHardLinks(tree_, links);
    for (size_t i = 0; i < links.size(); ++i) {
      if (!outcomes[i].ok()) KFS_RETURN_IF_ERROR(DoWithoutLink(links[i], outcomes[i].status()));
      counts_.unchanged += outcomes[i].value_or(false) && S_ISREG(links[i].entry.mode) ? 1 : 0;
    }
    busy_.clear();
    unmade_links_.clear();
    link_bytes_ = 0;
    return absl::OkStatus();
  }

  // The original may have been refused, or lie under another quota. A folder's file, and a symlink,
  // can then still be copied.
  absl::Status DoWithoutLink(const Item& item, const absl::Status& cause) {
    const int error = ErrnoOf(cause);
    if (error != ENOENT && error != ENAMETOOLONG && error != EXDEV && error != EMLINK) return cause;
    if (S_ISLNK(item.entry.mode)) {
      std::vector<Item> only = {item};
      return StoreLoad(tree_, only).status();
    }
    if (!folder_.empty()) {
      KFS_ASSIGN_OR_RETURN(const Reader read, OpenLocalFile(item.local_path));
      return StoreStream(tree_, item, read, [] {}).status();
    }
    if (error != ENOENT) return cause;
    return Refuse(item.entry.name,
                  Cat("it links to ", Quote(item.entry.original), ", which is missing"));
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
  const size_t top_length_ = JoinPath(destination_, "").size();
  const ImportOptions& options_;
  const libfs::TreeClient tree_{client_, destination_};
  const bool is_root_ = client_.user().uid == 0;
  TransferCounts counts_;
  uint64_t refused_ = 0;
  std::string first_refusal_;
  bool warned_of_slash_ = false;
  bool warned_of_xattrs_ = false;

  PathResolver resolver_;
  Directories directories_{tree_};
  std::vector<Item> load_;
  size_t load_entries_ = 0;
  size_t load_bytes_ = 0;
  std::vector<Item> hard_links_;
  absl::flat_hash_set<size_t> unmade_links_;  // Hashes of their names.
  size_t link_bytes_ = 0;
  absl::flat_hash_set<size_t> busy_;  // Hashes of the archive's paths that may not be stored yet.
  libfs::BackgroundQueue<absl::StatusOr<uint64_t>> loads_;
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
    KFS_ASSIGN_OR_RETURN(
        const auto folder,
        transfer::OpenFolder(source, {.find_totals = options.on_progress != nullptr}));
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
