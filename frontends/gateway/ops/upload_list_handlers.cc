#include <map>

#include "absl/strings/numbers.h"
#include "frontends/gateway/listing.h"
#include "frontends/gateway/names.h"
#include "frontends/gateway/ops/handlers.h"
#include "frontends/gateway/uploads.h"

namespace kestrelfs::gateway {

namespace {

// The uploads' directories, by key and id. A common prefix has no id.
using UploadsByKey = std::map<std::pair<std::string, std::string>, FileInfo>;

// The first `count` that the request asks for.
absl::StatusOr<UploadsByKey> CollectUploads(const Call& call, size_t count) {
  const Target& target = call.target;
  const std::string prefix = target.Text("prefix");
  const std::string delimiter = target.Text("delimiter");
  const std::string id_marker = target.Text("upload-id-marker");
  const UploadsByKey::key_type after(target.Text("key-marker"),
                                     id_marker.empty() ? "~" : id_marker);
  UploadsByKey found;
  KFS_RETURN_IF_ERROR(ForEachUpload(call.client(), [&](const std::string& id,
                                                       const FileInfo& directory) {
    const absl::StatusOr<Upload> upload = ReadUpload(call.client(), id);  // Others' are closed.
    if (!upload.ok() || upload->bucket != target.bucket || !upload->key.starts_with(prefix))
      return absl::OkStatus();
    const std::string group = CommonPrefixOf(upload->key, prefix, delimiter);
    const UploadsByKey::key_type name(group.empty() ? upload->key : group, group.empty() ? id : "");
    if (name > after) found.emplace(name, directory);
    if (found.size() > count) found.erase(std::prev(found.end()));
    return absl::OkStatus();
  }));
  return found;
}

void AddUploader(s3::XmlWriter& document, uint32_t uid) {
  AddUser(document, "Initiator", uid);
  AddUser(document, "Owner", uid);
  document.Add("StorageClass", "STANDARD");
}

}  // namespace

absl::Status ListParts(Call& call) {
  const Client& client = call.client();
  KFS_ASSIGN_OR_RETURN(const uint64_t most, call.target.Number("max-parts", kMaxListedKeys));
  KFS_ASSIGN_OR_RETURN(uint64_t last, call.target.Number("part-number-marker", 0));
  KFS_ASSIGN_OR_RETURN(const Upload upload, FindUpload(call));
  KFS_RETURN_IF_ERROR(CheckBucket(client, upload.bucket));
  const absl::StatusOr<std::vector<DirEntry>> entries =
      client.ReadDir(UploadDirectory(upload.id), {.with_info = true});
  // It may have been aborted meanwhile, and then some of the parts are missing.
  KFS_RETURN_IF_ERROR(FindUpload(call).status());
  KFS_RETURN_IF_ERROR(entries.status());
  s3::XmlWriter document("ListPartsResult");
  document.Add("Bucket", upload.bucket)
      .Add("Key", upload.key)
      .Add("UploadId", upload.id)
      .Add("PartNumberMarker", last)
      .Add("MaxParts", most);
  uint64_t count = 0;
  bool truncated = false;
  for (const DirEntry& entry : *entries) {
    if (entry.info && entry.name == kUploadFileName) AddUploader(document, entry.info->uid);
    uint64_t number = 0;
    if (!entry.info || !absl::SimpleAtoi(entry.name, &number) || number <= last) continue;
    truncated = ++count > std::min<uint64_t>(most, kMaxListedKeys);
    if (truncated) continue;
    document.Open("Part")
        .Add("PartNumber", last = number)
        .Add("LastModified", IsoDate(entry.info->mtime_ns))
        .Add("ETag", ETagOf(*entry.info))
        .Add("Size", entry.info->size)
        .Close();
  }
  return call.Respond(
      document.Add("IsTruncated", truncated ? "true" : "false").Add("NextPartNumberMarker", last));
}

absl::Status ListUploads(Call& call) {
  const Target& target = call.target;
  KFS_ASSIGN_OR_RETURN(const KeyEncoding encoding, KeyEncoding::Of(target));
  KFS_ASSIGN_OR_RETURN(uint64_t most, target.Number("max-uploads", kMaxListedKeys));
  most = std::clamp<uint64_t>(most, 1, kMaxListedKeys);
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), target.bucket));
  KFS_ASSIGN_OR_RETURN(UploadsByKey found, CollectUploads(call, most + 1));
  s3::XmlWriter document("ListMultipartUploadsResult");
  document.Add("Bucket", target.bucket)
      .Add("KeyMarker", encoding.Show(target.Text("key-marker")))
      .Add("UploadIdMarker", target.Text("upload-id-marker"))
      .Add("MaxUploads", most)
      .Add("IsTruncated", found.size() > most ? "true" : "false");
  encoding.Echo(target, document);
  if (found.size() > most) {
    found.erase(std::prev(found.end()));
    document.Add("NextKeyMarker", encoding.Show(found.rbegin()->first.first))
        .Add("NextUploadIdMarker", found.rbegin()->first.second);
  }
  for (const auto& [name, directory] : found) {
    if (name.second.empty()) continue;
    document.Open("Upload").Add("Key", encoding.Show(name.first)).Add("UploadId", name.second);
    AddUploader(document, directory.uid);
    document.Add("Initiated", IsoDate(directory.ctime_ns)).Close();
  }
  for (const auto& [name, directory] : found) {
    if (name.second.empty())
      document.Open("CommonPrefixes").Add("Prefix", encoding.Show(name.first)).Close();
  }
  return call.Respond(document);
}

}  // namespace kestrelfs::gateway
