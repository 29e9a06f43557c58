#include "common/base/path.h"
#include "frontends/gateway/names.h"
#include "frontends/gateway/objects.h"
#include "frontends/gateway/ops/handlers.h"
#include "frontends/gateway/rights.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

namespace {

absl::Status DeleteMarker(const Client& client, const std::string& path) {
  absl::Status status = client.Rmdir(path);
  if (ErrnoOf(status) != ENOTEMPTY) return status;
  KFS_ASSIGN_OR_RETURN(const FileInfo info, client.Lstat(path));
  return info.content_tag == kMarkerTag
             ? client.SetAttributes(path, {.content_tag = std::string(kImplicitTag)})
             : absl::OkStatus();
}

// A key that has no object is deleted already, if its user could have deleted one.
std::vector<absl::Status> DeleteKeys(const Client& client, const std::string& bucket,
                                     const std::vector<std::string>& keys) {
  std::vector<absl::Status> statuses(keys.size());
  std::vector<std::string> paths;
  std::vector<size_t> files;
  std::map<std::string, std::vector<size_t>, std::greater<>> markers;  // Inner ones first.
  for (size_t i = 0; i < keys.size(); ++i) {
    const absl::StatusOr<std::string> path = ObjectPath(bucket, keys[i]);
    statuses[i] = path.status();
    if (path.ok()) (keys[i].ends_with('/') ? markers[*path] : files).push_back(i);
    if (path.ok() && !keys[i].ends_with('/')) paths.push_back(*path);
  }
  std::map<std::string, std::string, std::greater<>> emptied;  // From a directory to a path in it.
  std::map<std::string, absl::Status> rights;                  // By directory.
  auto right_to = [&](size_t index, const std::string& path) {
    const auto [entry, is_new] = rights.try_emplace(std::string(ParentPath(path)));
    if (is_new) entry->second = CheckMayWrite(client, bucket, keys[index]);
    return entry->second;
  };
  const bool is_root = client.user().uid == 0;
  auto note = [&](size_t index, const std::string& path, const absl::Status& status) {
    if (!IsAbsent(status)) {
      statuses[index] = status;
    } else if (!is_root) {
      statuses[index] = right_to(index, path);
    }
    if (status.ok()) emptied.emplace(ParentPath(path), path);
  };
  const std::vector<absl::Status> unlinked = client.UnlinkMany(paths);
  for (size_t i = 0; i < files.size(); ++i) note(files[i], paths[i], unlinked[i]);
  for (const auto& [path, indices] : markers) {
    for (const size_t index : indices) note(index, path, DeleteMarker(client, path));
  }
  for (const auto& [directory, path] : emptied) PruneParents(client, path);
  return statuses;
}

}  // namespace

absl::Status DeleteObject(Call& call) {
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), call.target.bucket));
  if (call.Header("if-match")) {
    KFS_ASSIGN_OR_RETURN(const std::string path, ObjectPath(call.target.bucket, call.target.key));
    KFS_ASSIGN_OR_RETURN(const std::optional<Expectation> expected, ExpectationOf(call, path));
    const absl::Status status =
        call.client()
            .UnlinkUnchanged({&path, 1}, std::array{expected.value_or(Expectation())})
            .front();
    KFS_RETURN_IF_ERROR(IsAbsent(status) || ErrnoOf(status) == EAGAIN ? PreconditionFailed()
                                                                      : status);
    PruneParents(call.client(), path);
  } else {
    KFS_RETURN_IF_ERROR(DeleteKeys(call.client(), call.target.bucket, {call.target.key}).front());
  }
  if (!call.target.Query("versionId")) return call.Respond(204);
  return call.Respond(204, {{"x-amz-version-id", std::string(kNullVersion)}});
}

absl::Status DeleteObjects(Call& call) {
  KFS_ASSIGN_OR_RETURN(const auto body, Body::Open(call.exchange, call.caller));
  pugi::xml_document request;
  KFS_RETURN_IF_ERROR(body->ReadXml("Delete", request));
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), call.target.bucket));
  const auto items = request.document_element().children("Object");
  // One that names another version names no object, and must not delete the one that is there.
  auto names_object = [](const pugi::xml_node& item) {
    const std::string_view version = item.child_value("VersionId");
    return version.empty() || version == kNullVersion;
  };
  std::vector<std::string> keys;
  size_t count = 0;
  for (const pugi::xml_node& item : items) {
    if (item.child("ETag") || item.child("Size") || item.child("LastModifiedTime"))
      return NotImplemented("a condition in a multi-delete");
    ++count;
    if (names_object(item)) keys.emplace_back(item.child_value("Key"));
  }
  if (count == 0 || count > kMaxListedKeys)
    return MalformedXml("a multi-delete takes 1 to 1,000 keys");

  const std::vector<absl::Status> statuses = DeleteKeys(call.client(), call.target.bucket, keys);
  const bool quiet = request.document_element().child("Quiet").text().as_bool();
  s3::XmlWriter document("DeleteResult");
  size_t next = 0;
  for (const pugi::xml_node& item : items) {
    const absl::Status status = names_object(item)
                                    ? statuses[next++]
                                    : S3Error(404, "NoSuchVersion", "the only version id is null");
    if (status.ok() && quiet) continue;
    document.Open(status.ok() ? "Deleted" : "Error").Add("Key", item.child_value("Key"));
    if (item.child("VersionId")) document.Add("VersionId", item.child_value("VersionId"));
    if (!status.ok()) {
      const Refusal refusal = RefusalOf(status);
      document.Add("Code", refusal.code).Add("Message", refusal.message);
    }
    document.Close();
  }
  return call.Respond(document);
}

}  // namespace kestrelfs::gateway
