#include "absl/strings/ascii.h"
#include "common/path.h"
#include "gateway/body.h"
#include "gateway/handlers.h"
#include "gateway/names.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

namespace {

// S3's own rule. A directory that was made otherwise is a bucket whatever its name.
bool MayNameNewBucket(std::string_view name) {
  auto is_plain = [](char c) { return absl::ascii_islower(c) || absl::ascii_isdigit(c); };
  return name.size() >= 3 && name.size() <= 63 && is_plain(name.front()) && is_plain(name.back()) &&
         std::ranges::all_of(name, [&](char c) { return is_plain(c) || c == '-' || c == '.'; });
}

}  // namespace

absl::Status ListBuckets(Call& call) {
  KFS_ASSIGN_OR_RETURN(const uint64_t most, call.target.Number("max-buckets", 10'000));
  if (most == 0 || most > 10'000) return InvalidArgument("max-buckets must be from 1 to 10000");
  object::XmlWriter document("ListAllMyBucketsResult");
  document.Open("Owner")
      .Add("ID", call.caller.access_key)
      .Add("DisplayName", call.caller.access_key)
      .Close()
      .Open("Buckets");
  uint64_t count = 0;
  std::string last;
  for (DirCursor cursor{object::UriDecode(call.target.Query("continuation-token").value_or(""),
                                          /*plus_is_space=*/false)
                            .substr(0, kMaxNameBytes)};
       !cursor.done;) {
    KFS_ASSIGN_OR_RETURN(const std::vector<DirEntry> page,
                         call.client().ReadDirPage("/", cursor, {.with_info = true}));
    for (const DirEntry& entry : page) {
      if (!S_ISDIR(entry.type) || !entry.info || !IsBucketName(entry.name) ||
          !entry.name.starts_with(call.target.Query("prefix").value_or("")))
        continue;
      if (count++ == most)
        return call.Respond(document.Close().Add("ContinuationToken", object::UriEncode(last)));
      document.Open("Bucket")
          .Add("Name", last = entry.name)
          .Add("CreationDate", IsoDate(entry.info->ctime_ns))
          .Close();
    }
  }
  return call.Respond(document);
}

absl::Status CreateBucket(Call& call) {
  const std::string& bucket = call.target.bucket;
  if (call.exchange.request().content_length.value_or(0) > 0) {
    KFS_ASSIGN_OR_RETURN(const auto body, Body::Open(call.exchange, call.caller));
    pugi::xml_document ignored;  // Its region means nothing here.
    KFS_RETURN_IF_ERROR(body->ReadXml("CreateBucketConfiguration", ignored));
  }
  const absl::Status made =
      MayNameNewBucket(bucket)
          ? call.client().Mkdir(bucket)
          : S3Error(400, "InvalidBucketName",
                    "a new bucket's name is 3 to 63 lower-case letters, digits, dots and hyphens");
  if (made.ok()) return call.Respond(200, {{"Location", '/' + bucket}});
  if (CheckBucket(call.client(), bucket).ok())
    return S3Error(409, "BucketAlreadyOwnedByYou", "the bucket exists");
  return ErrnoOf(made) == EEXIST ? S3Error(409, "BucketAlreadyExists", "a file has that name")
                                 : made;
}

absl::Status HeadBucket(Call& call) {
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), call.target.bucket));
  KFS_RETURN_IF_ERROR(call.client().Open(call.target.bucket, O_RDONLY | O_DIRECTORY).status());
  return call.Respond(200);
}

// Directories that are no objects do not keep it.
absl::Status DeleteBucket(Call& call) {
  const Client& client = call.client();
  KFS_RETURN_IF_ERROR(CheckBucket(client, call.target.bucket));
  std::vector<std::string> directories = {call.target.bucket};
  absl::Status status = client.Walk(
      call.target.bucket,
      [&](const std::string& directory, std::span<const DirEntry> entries) {
        for (const DirEntry& entry : entries) {
          if (!S_ISDIR(entry.type) || !entry.info || entry.info->content_tag == kMarkerTag ||
              directories.size() == kMaxScanRecords)
            return Error(ENOTEMPTY);
          directories.push_back(JoinPath(directory, entry.name));
        }
        return absl::OkStatus();
      },
      {.with_info = true});
  for (; status.ok() && !directories.empty(); directories.pop_back())
    status = client.Rmdir(directories.back());
  if (ErrnoOf(status) == ENOTEMPTY)
    return S3Error(409, "BucketNotEmpty", "the bucket is not empty");
  return status.ok() ? call.Respond(204) : status;
}

absl::Status GetBucketLocation(Call& call) {
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), call.target.bucket));
  object::XmlWriter document("LocationConstraint");
  return call.Respond(document);
}

absl::Status GetBucketVersioning(Call& call) {
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), call.target.bucket));
  object::XmlWriter never_enabled("VersioningConfiguration");
  return call.Respond(never_enabled);
}

}  // namespace kestrelfs::gateway
