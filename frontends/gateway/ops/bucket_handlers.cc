#include "common/base/path.h"
#include "frontends/gateway/body.h"
#include "frontends/gateway/names.h"
#include "frontends/gateway/ops/handlers.h"
#include "frontends/gateway/rights.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

absl::Status ListBuckets(Call& call) {
  KFS_ASSIGN_OR_RETURN(const uint64_t most, call.target.Number("max-buckets", 10'000));
  if (most == 0 || most > 10'000) return InvalidArgument("max-buckets must be from 1 to 10000");
  s3::XmlWriter document("ListAllMyBucketsResult");
  document.Open("Owner")
      .Add("ID", call.caller.access_key)
      .Add("DisplayName", call.caller.access_key)
      .Close();
  if (call.target.Query("prefix")) document.Add("Prefix", call.target.Text("prefix"));
  document.Open("Buckets");
  uint64_t count = 0;
  std::string last;
  for (DirCursor cursor{s3::UriDecode(call.target.Query("continuation-token").value_or(""),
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
        return call.Respond(document.Close().Add("ContinuationToken", s3::UriEncode(last)));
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
  absl::Status made = CheckNewBucketName(bucket);
  if (made.ok()) made = call.client().Mkdir(bucket);
  if (made.ok()) return call.Respond(200, {{"Location", '/' + bucket}});
  if (const absl::StatusOr<FileInfo> info = StatBucket(call.client(), bucket); info.ok()) {
    return info->uid == call.client().user().uid
               ? S3Error(409, "BucketAlreadyOwnedByYou", "the bucket exists",
                         {{"BucketName", bucket}})
               : S3Error(409, "BucketAlreadyExists", "another user has a bucket of that name",
                         {{"BucketName", bucket}});
  }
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
  KFS_RETURN_IF_ERROR(CheckMayRemoveBucket(client, call.target.bucket));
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
  s3::XmlWriter document("LocationConstraint");
  return call.Respond(document);
}

absl::Status GetBucketVersioning(Call& call) {
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), call.target.bucket));
  s3::XmlWriter never_enabled("VersioningConfiguration");
  return call.Respond(never_enabled);
}

}  // namespace kestrelfs::gateway
