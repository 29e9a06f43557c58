#include "common/s3/object_store.h"

#include "absl/strings/ascii.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "common/base/status.h"
#include "common/base/strings.h"

namespace kestrelfs::s3 {

absl::StatusOr<std::unique_ptr<ObjectStore>> ObjectStore::Open(std::string_view url) {
  auto refuse = [&](std::string_view why) { return Error(EINVAL, Cat(Quote(url), " ", why)); };
  if (url.starts_with("file:///"))
    return OpenFolderStore(std::string(url.substr(std::string_view("file://").size())));
  if (!url.starts_with("s3://")) return refuse("is not s3://BUCKET/PREFIX or file:///FOLDER");
  const std::vector<std::string> names =
      absl::StrSplit(ToAbsl(url.substr(5)), '/', absl::SkipEmpty());
  auto is_plain = [](char c) { return absl::ascii_isalnum(c) || c == '-' || c == '.' || c == '_'; };
  if (names.empty() || url[5] == '/' || !std::ranges::all_of(names.front(), is_plain))
    return refuse("names no bucket");
  if (std::ranges::count(names, ".") + std::ranges::count(names, "..") > 0)
    return refuse("has '.' or '..' in it");
  std::string prefix = absl::StrJoin(names.begin() + 1, names.end(), "/");
  return OpenS3Store(names.front(), prefix.empty() ? prefix : prefix + '/');
}

}  // namespace kestrelfs::s3
