#include "frontends/gateway/names.h"

#include "absl/strings/ascii.h"
#include "absl/strings/str_split.h"
#include "common/base/codec.h"
#include "common/base/path.h"
#include "common/rules/snapshot_ids.h"
#include "common/s3/digests.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

namespace {

constexpr std::string_view kETagPrefix = "etag:";

bool IsBucketPath(std::string_view path) { return path.find('/') == std::string_view::npos; }

}  // namespace

bool IsBucketName(std::string_view name) {
  return CheckName(name).ok() && (!name.starts_with('.') || name == kSnapshotsKey.name) &&
         IsUtf8(name);
}

absl::Status CheckNewBucketName(std::string_view name) {
  auto invalid = [&](std::string_view rule) {
    return S3Error(400, "InvalidBucketName", Cat("a new bucket's name ", rule),
                   {{"BucketName", std::string(name)}});
  };
  auto is_plain = [](char c) { return absl::ascii_islower(c) || absl::ascii_isdigit(c); };
  if (name.size() < 3 || name.size() > 63 ||
      !std::ranges::all_of(name, [&](char c) { return is_plain(c) || c == '-' || c == '.'; }))
    return invalid("is 3 to 63 lower-case letters, digits, dots and hyphens");
  for (const absl::string_view label : absl::StrSplit(ToAbsl(name), '.')) {
    if (label.empty() || !is_plain(label.front()) || !is_plain(label.back()))
      return invalid("has a letter or a digit at each end, and on each side of a dot");
  }
  if (std::ranges::count(name, '.') == 3 &&
      name.find_first_not_of("0123456789.") == std::string_view::npos)
    return invalid("must not look like an IP address");
  for (const char* prefix : {"xn--", "sthree-", "amzn-s3-demo-"}) {
    if (name.starts_with(prefix)) return invalid(Cat("must not start with ", Quote(prefix)));
  }
  for (const char* suffix : {"-s3alias", "--ol-s3", ".mrap", "--x-s3", "--table-s3"}) {
    if (name.ends_with(suffix)) return invalid(Cat("must not end with ", Quote(suffix)));
  }
  return absl::OkStatus();
}

absl::Status CheckVersionId(std::optional<std::string_view> id) {
  return id.value_or(kNullVersion) == kNullVersion
             ? absl::OkStatus()
             : InvalidArgument("buckets have no versioning, so the only version id is null");
}

absl::StatusOr<std::string> ObjectPath(const std::string& bucket, std::string_view key) {
  if (!IsBucketName(bucket))
    return S3Error(400, "InvalidBucketName", Cat(Quote(bucket), " cannot name a bucket"));
  if (key.size() > kMaxObjectKeyBytes)
    return S3Error(400, "KeyTooLongError", "a key has at most 1,024 bytes");
  if (key.ends_with('/')) key.remove_suffix(1);
  for (const absl::string_view name : absl::StrSplit(ToAbsl(key), '/')) {
    if (name.size() > kMaxNameBytes)
      return S3Error(400, "KeyTooLongError",
                     "a key is a path, with at most 255 bytes between two slashes");
    if (!CheckName(FromAbsl(name)).ok())
      return InvalidArgument(
          "a key is a path: it has no NUL, and no part between slashes is empty, '.' or '..'");
  }
  return Cat(bucket, "/", key);
}

bool IsAbsent(const absl::Status& status) {
  const int error = ErrnoOf(status);
  return error == ENOENT || error == ENOTDIR || error == ELOOP || error == ENXIO || error == EISDIR;
}

absl::Status NoSuchBucket(const std::string& bucket) {
  return S3Error(404, "NoSuchBucket", Cat("there is no bucket ", Quote(bucket)),
                 {{"BucketName", bucket}});
}

absl::StatusOr<FileInfo> StatBucket(const Client& client, const std::string& bucket) {
  if (!IsBucketName(bucket)) return NoSuchBucket(bucket);
  absl::StatusOr<FileInfo> info = client.Lstat(bucket);
  if (IsAbsent(info.status()) || (info.ok() && !info->is_directory())) return NoSuchBucket(bucket);
  return info;
}

absl::Status ReadFailure(const Client& client, const std::string& bucket,
                         const absl::Status& cause) {
  if (!IsAbsent(cause)) return cause;
  KFS_RETURN_IF_ERROR(CheckBucket(client, bucket));
  return S3Error(404, "NoSuchKey", "The specified key does not exist.");
}

absl::Status WriteFailure(const Client& client, const std::string& bucket,
                          const absl::Status& cause) {
  if (ErrnoOf(cause) == EAGAIN) return PreconditionFailed();
  if (!IsAbsent(cause)) return cause;
  KFS_RETURN_IF_ERROR(CheckBucket(client, bucket));
  if (ErrnoOf(cause) == ENOENT)
    return S3Error(409, "OperationAborted", "the key's directory keeps being removed");
  return InvalidRequest(ErrnoOf(cause) == EISDIR
                            ? "the key cannot be a path: it is the directory of other keys"
                            : "the key cannot be a path: a part of it is an object or a symlink");
}

absl::Status MakeParents(const Client& client, std::string_view path) {
  const std::string_view parent = ParentPath(path);
  if (IsBucketPath(parent)) return client.Lstat(parent).status();
  auto make = [&] {
    return client.MakeNode(parent, {.mode = S_IFDIR | ACCESSPERMS, .content_tag = kImplicitTag})
        .status();
  };
  absl::Status status = make();
  if (ErrnoOf(status) == ENOENT) {
    KFS_RETURN_IF_ERROR(MakeParents(client, parent));
    status = make();
  }
  // The caller's next try shows what has come of a race.
  return ErrnoOf(status) == EEXIST || ErrnoOf(status) == ENOENT ? absl::OkStatus() : status;
}

void PruneParents(const Client& client, std::string_view path) {
  for (path = ParentPath(path); !IsBucketPath(path); path = ParentPath(path)) {
    // An rmdir that fails costs far more than this look.
    const absl::StatusOr<FileInfo> info =
        client.Stat(path, {.follow_symlinks = false, .exact_directories = true});
    if (!info.ok() || info->content_tag != kImplicitTag || !info->totals ||
        info->totals->children > 0 || !client.Rmdir(path).ok())
      return;
  }
}

std::string ETagOf(const FileInfo& info) {
  if (info.is_directory()) return Cat("\"", s3::Hex(s3::Digest::Of("md5", "")), "\"");
  if (info.content_tag.starts_with(kETagPrefix))
    return Cat("\"", info.content_tag.substr(kETagPrefix.size()), "\"");
  return Cat("\"", s3::Hex(EncodeU64Pair(FlipId(info.snapshot, info.inode), info.version)), "-1\"");
}

std::optional<std::string> KnownMd5Of(const FileInfo& info) {
  constexpr size_t kDigits = 32;
  if (!info.content_tag.starts_with(kETagPrefix) ||
      info.content_tag.size() != kETagPrefix.size() + kDigits)
    return std::nullopt;
  return info.content_tag.substr(kETagPrefix.size());
}

std::string ContentTagFor(std::string_view etag) { return Cat(kETagPrefix, etag); }

}  // namespace kestrelfs::gateway
