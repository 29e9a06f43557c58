#include "tools/transfer/importer.h"

#include <utility>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/strings.h"
#include "tools/transfer/bucket/linking.h"
#include "tools/transfer/bucket/object_input.h"
#include "tools/transfer/hard_links.h"
#include "tools/transfer/xattrs.h"

namespace kestrelfs::transfer {

namespace {

constexpr size_t kMaxBusyPaths = 256 * kKiB;
constexpr size_t kWindowsOfLargeObject = 16;
// Smaller objects stream side by side, to hide the wait at each one's start and end. Larger ones
// take turns, so that progress shows within them.
constexpr uint64_t kMaxObjectOfOneLoad = 1024 * kMiB;

size_t HashOf(const std::string& path) { return std::hash<std::string>()(path); }

}  // namespace

Destination::Destination(const Client& client, std::string top, const ImportOptions& options,
                         TransferLog& log, bool tracks_names)
    : options_(options), log_(log), tree_(client, std::move(top)) {
  if (tracks_names || options.mirror) claims_.emplace();
}

absl::Status Destination::Finish(bool whole) {
  KFS_RETURN_IF_ERROR(directories_.Make());
  if (options_.mirror && !whole)
    log_.Warn(Cat("keeping what is no longer in the source of ", Quote(tree_.top()),
                  ", since entries were refused"));
  if (options_.mirror && whole && claims_)
    KFS_RETURN_IF_ERROR(Prune(tree_, directories_, *claims_, options_.dry_run, log_));
  return directories_.Finish();
}

Importer::Importer(Source& source, Origin origin, Destination& destination,
                   const ImportOptions& options, TransferLog& log)
    : source_(source),
      origin_(std::move(origin)),
      tree_(destination.tree()),
      directories_(destination.directories()),
      claims_(destination.claims()),
      options_(options),
      log_(log),
      top_length_(JoinPath(tree_.top(), "").size()),
      is_root_(tree_.client().user().uid == 0) {}

absl::StatusOr<TransferCounts> Importer::Run() {
  const absl::Status status =
      source_.ForEach([this](Entry entry, const Reader& read) { return Add(entry, read); });
  // What a damaged archive gave before the damage is whole, and worth keeping.
  if (ErrorNumber(status) == EBADMSG) Drain().IgnoreError();
  KFS_RETURN_IF_ERROR(status);
  KFS_RETURN_IF_ERROR(Drain());
  return counts_;
}

size_t Importer::load_limit() const {
  return origin_.kind == Kind::kBucket && !options_.link ? kMaxObjectLoadBytes : kMaxLoadBytes;
}

absl::Status Importer::Refuse(std::string_view name, absl::string_view reason) {
  has_refused_ = true;
  log_.Refuse(name, FromAbsl(reason), origin_.archive_name);
  return absl::OkStatus();
}

absl::Status Importer::Add(Entry& entry, const Reader& read) {
  if (InterruptScope::Poll()) return Error(EINTR);
  if (IsSpecial(entry.mode)) {
    log_.Warn(Skipping(entry));
    ++counts_.skipped;
    return absl::OkStatus();
  }
  if (is_archive()) {
    const std::string name = entry.name;
    if (const absl::Status placed = Place(entry); !placed.ok())
      return Refuse(name, placed.message());
    if (name.starts_with('/') && !std::exchange(warned_of_slash_, true))
      log_.Warn(Cat("removing the leading '/' from ", Quote(name), " and any others"));
    if (entry.is_hard_link() && entry.original == entry.name) return absl::OkStatus();
    if (busy_.contains(HashOf(entry.name)) ||
        (entry.is_hard_link() && unmade_links_.contains(HashOf(entry.original))))
      KFS_RETURN_IF_ERROR(Drain());
  } else if (const absl::Status fits = CheckLength(entry.name); !fits.ok()) {
    return Refuse(entry.name, fits.message());
  }
  if (S_ISREG(entry.mode) && origin_.divert && origin_.divert(entry)) return absl::OkStatus();
  if (const absl::Status free = Claim(entry); !free.ok())
    return Refuse(entry.object != nullptr  ? entry.object->url()
                  : origin_.folder.empty() ? entry.name
                                           : JoinPath(origin_.folder, entry.name),
                  free.message());
  if (const absl::Status all = DropUnstorableXattrs(entry, is_root_);
      !all.ok() && !std::exchange(warned_of_xattrs_, true)) {
    log_.Warn(Cat(Quote(entry.name), ", and perhaps others, cannot keep ", all.message()));
  }
  if (directories_.HasDefaultAcl(DirectoryOf(entry.name))) RuleOutInheritedAcls(entry);
  load_bytes_ += BytesOf(entry.xattrs);
  if (S_ISDIR(entry.mode)) {
    directories_.Need(entry.name, origin_.kind == Kind::kBucket ? nullptr : &entry);
  } else {
    KFS_RETURN_IF_ERROR(AddLeaf(std::move(entry), read));
  }
  return ++load_entries_ >= kBatchWindow || load_bytes_ >= load_limit() ? Ship() : absl::OkStatus();
}

// An import makes nothing that other calls could not then reach.
absl::Status Importer::CheckLength(const std::string& name) const {
  if (top_length_ + name.size() < kMaxPathBytes) return absl::OkStatus();
  return Error(ENAMETOOLONG,
               Cat(ErrnoText(ENAMETOOLONG), "; with the destination, a path has at most ",
                   kMaxPathBytes - 1, " bytes"));
}

// Rewrites an archive's entry to say where it lands.
absl::Status Importer::Place(Entry& entry) {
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

absl::Status Importer::Claim(const Entry& entry) {
  if (claims_ == nullptr) return absl::OkStatus();
  if (!S_ISDIR(entry.mode) && directories_.Knows(entry.name))
    return Error(EISDIR, "a directory has its name");
  for (std::string_view name = entry.name; !directories_.Knows(name); name = DirectoryOf(name)) {
    const std::optional<uint32_t> source = claims_->SourceOf(name);
    if (source && source != origin_.number)
      return Error(EEXIST, Cat("an earlier source has ", Quote(name)));
    if (source && (S_ISDIR(entry.mode) || name != entry.name))
      return Error(ENOTDIR, Cat("an earlier entry made a file of ", Quote(name)));
  }
  if (entry.is_hard_link() &&
      claims_->SourceOf(entry.original).value_or(origin_.number) != origin_.number)
    return Error(EEXIST,
                 Cat("it links to ", Quote(entry.original), ", which an earlier source has"));
  if (!S_ISDIR(entry.mode)) claims_->Add(entry.name, origin_.number);
  return absl::OkStatus();
}

absl::Status Importer::AddLeaf(Entry entry, const Reader& read) {
  directories_.Need(DirectoryOf(entry.name));
  const bool has_data = S_ISREG(entry.mode) && !entry.is_hard_link();
  Item item{.path = JoinPath(tree_.top(), entry.name),
            .local_path = origin_.folder.empty() ? "" : JoinPath(origin_.folder, entry.name),
            .compare = is_archive() || options_.compare,
            .linked = has_data && options_.link};
  item.entry = std::move(entry);
  if (item.linked) {
    if (is_archive()) item.entry.object = origin_.linked_archive;
    const absl::StatusOr<size_t> bytes = MeasureLinks(item.entry);
    if (!bytes.ok())
      return Refuse(is_archive() ? item.entry.name : item.entry.object->url(),
                    bytes.status().message());
    load_bytes_ += *bytes;
  } else if (has_data && !options_.dry_run) {
    if (item.entry.size >= load_limit()) return AddLarge(item, read);
    if (read) {
      item.data.resize(item.entry.size + 1);  // Only a short read has seen the end.
      KFS_ASSIGN_OR_RETURN(const size_t count, read(item.data));
      item.data.resize(count);
    }
    load_bytes_ += item.entry.size;
  }
  Count(item.entry.mode, item.entry.size, counts_);
  if (item.entry.is_hard_link()) return AddHardLink(std::move(item));
  if (is_archive()) busy_.insert(HashOf(item.entry.name));
  load_.push_back(std::move(item));
  return absl::OkStatus();
}

absl::Status Importer::AddHardLink(Item item) {
  busy_.insert({HashOf(item.entry.name), HashOf(item.entry.original)});
  unmade_links_.insert(HashOf(item.entry.name));
  link_bytes_ += BytesOf(item.entry.xattrs);
  hard_links_.push_back(std::move(item));
  return hard_links_.size() >= kBatchWindow || link_bytes_ >= kMaxLoadBytes ? Drain()
                                                                            : absl::OkStatus();
}

absl::Status Importer::AddLarge(Item& item, Reader read) {
  KFS_RETURN_IF_ERROR(directories_.Make());
  KFS_RETURN_IF_ERROR(MakeWay({&item, 1}));
  if (item.entry.object != nullptr && item.entry.size <= kMaxObjectOfOneLoad) {
    KFS_RETURN_IF_ERROR(AwaitLoads(kMaxLoadsInFlight - 1));
    Count(item.entry.mode, item.entry.size, counts_);
    const size_t requests = std::min(RequestsOfOneLoad(options_.jobs), kWindowsOfLargeObject / 2);
    loads_.Push([this, item, requests] { return StoreObject(tree_, item, requests); });
    Report();
    return absl::OkStatus();
  }
  std::optional<ObjectInput> object;
  if (item.entry.object != nullptr) {
    const size_t ahead = std::min(options_.jobs - 1, kWindowsOfLargeObject);
    read = object.emplace(item.entry.object, ahead, /*whole=*/true).AsReader();
  } else if (!read) {
    KFS_ASSIGN_OR_RETURN(read, OpenLocalFile(item.local_path));
  }
  const uint64_t bytes_before = counts_.bytes;
  auto counting = [&](std::span<char> buffer) {
    Report();
    absl::StatusOr<size_t> count = read(buffer);
    counts_.bytes += count.value_or(0);
    return count;
  };
  const absl::StatusOr<bool> unchanged = StoreStream(tree_, item, counting, [this] {
    if (InterruptScope::Poll()) loads_.Cancel();
  });
  counts_.bytes = bytes_before;
  if (object && IsObjectsOwnFault(object->failure())) {
    log_.Refuse(object->failure());
    return absl::OkStatus();
  }
  KFS_RETURN_IF_ERROR(unchanged.status());
  counts_.unchanged += *unchanged ? 1 : 0;
  Count(item.entry.mode, item.entry.size, counts_);
  return absl::OkStatus();
}

// In a mirror, a directory gives way to a file.
absl::Status Importer::MakeWay(std::span<const Item> items) {
  if (!options_.mirror) return absl::OkStatus();
  std::vector<std::string> paths;
  for (const Item& item : items) {
    if (item.may_exist) paths.push_back(item.path);
  }
  return ClearDirectories(tree_.client(), paths, options_.dry_run, log_);
}

absl::Status Importer::Ship() {
  KFS_RETURN_IF_ERROR(directories_.Make());
  KFS_RETURN_IF_ERROR(AwaitLoads(kMaxLoadsInFlight - 1));
  for (Item& item : load_) item.may_exist = !directories_.IsNew(DirectoryOf(item.entry.name));
  KFS_RETURN_IF_ERROR(MakeWay(load_));
  loads_.Push([this, load = std::exchange(load_, {})]() mutable -> absl::StatusOr<LoadOutcome> {
    if (options_.dry_run) return SurveyLoad(tree_, load);
    return StoreLoad(tree_, load, RequestsOfOneLoad(options_.jobs));
  });
  load_entries_ = 0;
  load_bytes_ = 0;
  Report();
  // This set only grows, until nothing is in flight.
  return busy_.size() > kMaxBusyPaths ? Settle() : absl::OkStatus();
}

absl::Status Importer::AwaitLoads(size_t leave_running) {
  while (loads_.size() > leave_running) {
    KFS_ASSIGN_OR_RETURN(const LoadOutcome outcome, loads_.Pop());
    counts_.unchanged += outcome.unchanged;
    for (const absl::Status& cause : outcome.unreadable) log_.Refuse(cause);
  }
  return absl::OkStatus();
}

absl::Status Importer::Drain() {
  KFS_RETURN_IF_ERROR(Ship());
  return Settle();
}

absl::Status Importer::Settle() {
  KFS_RETURN_IF_ERROR(AwaitLoads(0));
  std::vector<Item> links = std::exchange(hard_links_, {});
  KFS_RETURN_IF_ERROR(MakeWay(links));
  if (options_.dry_run) links.clear();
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
absl::Status Importer::DoWithoutLink(const Item& item, const absl::Status& cause) {
  const int error = ErrnoOf(cause);
  if (error != ENOENT && error != ENAMETOOLONG && error != EXDEV && error != EMLINK) return cause;
  if (S_ISLNK(item.entry.mode)) {
    std::vector<Item> only = {item};
    return StoreLoad(tree_, only).status();
  }
  if (!is_archive()) {
    KFS_ASSIGN_OR_RETURN(const Reader read, OpenLocalFile(item.local_path));
    return StoreStream(tree_, item, read, [] {}).status();
  }
  if (error != ENOENT) return cause;
  return Refuse(item.entry.name,
                Cat("it links to ", Quote(item.entry.original), ", which is missing"));
}

void Importer::Report() {
  if (!origin_.on_progress) return;
  TransferCounts done = counts_;
  done.directories = directories_.count();
  origin_.on_progress(source_.Progress(done));
}

}  // namespace kestrelfs::transfer
