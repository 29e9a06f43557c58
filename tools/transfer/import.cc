// Import: its sources one after the other, then the shards among them, and then what it deletes.
//
// clang-format off
// Invariants:
//  - Unless every source was read whole, nothing is deleted but to make way for an entry.
// clang-format on
#include <filesystem>
#include <map>

#include "common/base/limits.h"
#include "common/base/path.h"
#include "common/base/strings.h"
#include "kestrelfs/transfer.h"
#include "tools/transfer/bucket/linking.h"
#include "tools/transfer/bucket/object_source.h"
#include "tools/transfer/extraction.h"
#include "tools/transfer/importer.h"

namespace kestrelfs {

namespace transfer {
namespace {

// One ImportMany call, on its caller's thread.
class ImportJob {
 public:
  ImportJob(const Client& client, std::span<const std::string> sources,
            std::string_view destination, const ImportOptions& options)
      : client_(client),
        sources_(sources),
        options_(options),
        destination_(client, std::string(destination), options, log_,
                     /*tracks_names=*/sources.size() > 1 || options.extract) {}

  absl::StatusOr<TransferCounts> Run() {
    KFS_RETURN_IF_ERROR(CheckSources());
    for (; number_ < sources_.size(); ++number_) {
      const std::string& source = sources_[number_];
      KFS_RETURN_IF_ERROR(s3::ObjectUrl::Is(source) ? AddObjects(source)
                          : IsFolder(source)        ? AddFolder(source)
                                                    : AddArchive(source));
    }
    if (!shards_.empty()) KFS_RETURN_IF_ERROR(Extract());
    const bool whole = log_.refused() == (done_.files > 0 ? invalid_keys_ : 0);
    KFS_RETURN_IF_ERROR(destination_.Finish(whole));
    KFS_RETURN_IF_ERROR(log_.Outcome(options_.dry_run ? "would import" : "imported"));
    done_.directories += destination_.directories().count();
    done_.deleted = log_.deleted();
    return done_;
  }

 private:
  static bool IsFolder(const std::string& source) {
    std::error_code ignored;
    return source != "-" && std::filesystem::is_directory(source, ignored);
  }

  // A mistake in the last should not show only after hours.
  absl::Status CheckSources() const {
    if (sources_.empty()) return Error(EINVAL, "there is no source");
    KFS_RETURN_IF_ERROR(CheckJobs(options_.jobs));
    KFS_RETURN_IF_ERROR(NameDecoder::Make(options_.encoding).status());
    if (options_.link && client_.fixed_user())
      return Error(EPERM,
                   "linking needs an admin token, since data nodes fetch with their own keys");
    for (const std::string& source : sources_) {
      const bool remote = s3::ObjectUrl::Is(source);
      if (remote) KFS_RETURN_IF_ERROR(s3::ObjectUrl::Parse(source).status());
      if (!remote && options_.link)
        return Error(EINVAL, Cat("only s3://BUCKET/PREFIX can be linked, and not ", Quote(source)));
      if (!options_.encoding.empty() && !options_.extract && (remote || IsFolder(source)))
        return Error(EINVAL, Cat(Quote(source), remote ? " is in a bucket" : " is a folder",
                                 ", and an encoding is only for archives"));
      if (std::error_code error;
          !remote && source != "-" && !std::filesystem::exists(source, error)) {
        if (source.find("://") != std::string::npos)
          return Error(ENOENT, Cat(Quote(source), " is no local file, and no s3://BUCKET/PREFIX"));
        return LocalFile::Open(source, O_RDONLY).status();
      }
    }
    return absl::OkStatus();
  }

  absl::Status MakeTop() const {
    return options_.dry_run ? absl::OkStatus() : client_.MakeDirs(destination_.tree().top());
  }

  absl::Status Add(Source& source, Importer::Origin origin) {
    KFS_RETURN_IF_ERROR(MakeTop());
    origin.number = number_;
    if (options_.on_progress) {
      origin.on_progress = [this](TransferProgress progress) {
        AddCounts(done_, progress.done);
        const auto count = static_cast<double>(sources_.size());
        if (progress.fraction) progress.fraction = (number_ + *progress.fraction) / count;
        if (options_.extract) progress.fraction.reset();
        if (options_.extract || sources_.size() > 1) progress.total_files.reset();
        options_.on_progress(progress);
      };
    }
    if (options_.extract && origin.kind != Importer::Kind::kArchive) {
      origin.divert = [this, folder = origin.folder](const Entry& entry) {
        const std::optional<std::string> directory = WithoutArchiveSuffix(entry.name);
        if (directory)
          shards_.push_back({*directory, entry.size, JoinPath(folder, entry.name), entry.object});
        return directory.has_value();
      };
    }
    KFS_ASSIGN_OR_RETURN(const TransferCounts counts,
                         Importer(source, std::move(origin), destination_, options_, log_).Run());
    AddCounts(counts, done_);
    return absl::OkStatus();
  }

  absl::Status AddFolder(const std::string& path) {
    KFS_ASSIGN_OR_RETURN(const auto folder, OpenFolder(path, {.find_totals = options_.on_progress &&
                                                                             !options_.extract}));
    return Add(*folder, {.kind = Importer::Kind::kFolder, .folder = path});
  }

  absl::Status AddArchive(const std::string& path) {
    if (options_.extract && path != "-") {
      const std::filesystem::path file(path);
      std::error_code ignored;
      const std::string name = WithoutArchiveSuffix(file.filename().native()).value_or(file.stem());
      const uint64_t size = std::filesystem::file_size(file, ignored);
      shards_.push_back(
          {CheckName(name).ok() ? name : file.filename().native(), ignored ? 0 : size, path});
      return MakeTop();
    }
    KFS_ASSIGN_OR_RETURN(const auto archive, OpenShard::Open({.local_path = path}, options_));
    absl::Status status =
        Add(archive->source(), {.kind = Importer::Kind::kArchive,
                                .archive_name = sources_.size() > 1 ? archive->name() : ""});
    archive->WarnOfNames(log_);
    return status;
  }

  absl::Status AddObjects(const std::string& text) {
    KFS_ASSIGN_OR_RETURN(const s3::ObjectUrl url, s3::ObjectUrl::Parse(text));
    std::shared_ptr<s3::BucketClient>& bucket = buckets_[url.bucket];
    if (bucket == nullptr) {
      KFS_ASSIGN_OR_RETURN(bucket, OpenBucket(url));
    }
    KFS_ASSIGN_OR_RETURN(const auto objects, ObjectSource::Open(bucket, url, options_, log_));
    if (options_.link && !options_.dry_run)
      KFS_RETURN_IF_ERROR(
          PrepareLinks(destination_.tree().context(), objects->url(), objects->Sample()));
    KFS_RETURN_IF_ERROR(Add(*objects, {.kind = Importer::Kind::kBucket}));
    invalid_keys_ += objects->invalid_keys();
    return absl::OkStatus();
  }

  // Each shard has its directory to itself, so all other names must be known first.
  absl::Status Extract() {
    Directories& directories = destination_.directories();
    Claims& claims = *destination_.claims();
    std::ranges::sort(shards_, {},
                      [](const Shard& one) { return std::pair(one.directory, one.name()); });
    auto is_under_file = [&](std::string_view name) {
      for (; !directories.Knows(name); name = DirectoryOf(name)) {
        if (claims.SourceOf(name)) return true;
      }
      return false;
    };
    for (const Shard& shard : shards_) {
      if (!is_under_file(DirectoryOf(shard.directory)))
        directories.Need(DirectoryOf(shard.directory));
    }
    std::vector<Shard> placed;
    for (Shard& shard : shards_) {
      if (directories.Knows(shard.directory) || is_under_file(shard.directory)) {
        log_.Refuse(shard.name(),
                    Cat("another entry is in the way of its directory ", Quote(shard.directory)));
        continue;
      }
      claims.Add(shard.directory, number_);
      placed.push_back(std::move(shard));
    }
    KFS_RETURN_IF_ERROR(directories.Make());
    auto report = [this](TransferProgress progress) {
      AddCounts(done_, progress.done);
      if (options_.on_progress) options_.on_progress(progress);
    };
    KFS_ASSIGN_OR_RETURN(
        const TransferCounts counts,
        ExtractShards(client_, destination_.tree().top(), placed, options_, log_, report));
    AddCounts(counts, done_);
    return absl::OkStatus();
  }

  const Client& client_;
  const std::span<const std::string> sources_;
  const ImportOptions& options_;
  TransferLog log_{options_.on_warning, options_.on_delete};
  Destination destination_;
  uint32_t number_ = 0;  // Of the source that is being read.
  std::map<std::string, std::shared_ptr<s3::BucketClient>> buckets_;
  std::vector<Shard> shards_;
  TransferCounts done_;
  uint64_t invalid_keys_ = 0;
};

}  // namespace
}  // namespace transfer

absl::StatusOr<TransferCounts> ImportMany(const Client& client,
                                          std::span<const std::string> sources,
                                          std::string_view destination,
                                          const ImportOptions& options) {
  return transfer::ImportJob(client, sources, destination, options).Run();
}

absl::StatusOr<TransferCounts> Import(const Client& client, const std::string& source,
                                      std::string_view destination, const ImportOptions& options) {
  return ImportMany(client, {&source, 1}, destination, options);
}

}  // namespace kestrelfs
