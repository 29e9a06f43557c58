#include "common/s3/object_store.h"

#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/s3/bucket_client.h"

namespace kestrelfs::s3 {

absl::StatusOr<std::unique_ptr<ObjectStore>> ObjectStore::Open(std::string_view url) {
  auto refuse = [&](std::string_view why) { return Error(EINVAL, Cat(Quote(url), " ", why)); };
  if (url.starts_with("file:///"))
    return OpenFolderStore(std::string(url.substr(std::string_view("file://").size())));
  if (!url.starts_with("s3://")) return refuse("is not s3://BUCKET/PREFIX or file:///FOLDER");
  KFS_ASSIGN_OR_RETURN(const ObjectUrl parts, ObjectUrl::Parse(url));
  const std::vector<std::string> names = absl::StrSplit(parts.key, '/', absl::SkipEmpty());
  if (parts.bucket == "." || parts.bucket == ".." ||
      std::ranges::count(names, ".") + std::ranges::count(names, "..") > 0)
    return refuse("has '.' or '..' in it");
  const std::string prefix = absl::StrJoin(names, "/");
  return OpenS3Store(parts.bucket, prefix.empty() ? prefix : prefix + '/');
}

}  // namespace kestrelfs::s3
