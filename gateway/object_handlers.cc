#include <set>

#include "absl/strings/str_split.h"
#include "common/path.h"
#include "gateway/handlers.h"
#include "gateway/names.h"
#include "gateway/objects.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

namespace {

absl::StatusOr<http::Headers> DescribeObject(const Call& call, const Object& object) {
  KFS_ASSIGN_OR_RETURN(const std::string kept, object.KeptHeaders(call.client()));
  // Any writer of the file may have set the attribute, so it is filtered again.
  http::Request stored;
  for (const absl::string_view line : absl::StrSplit(kept, '\n', absl::SkipEmpty()))
    stored.headers.push_back(absl::StrSplit(line, absl::MaxSplits(": ", 1)));
  for (const auto& [name, value] : call.target.query) {
    if (!name.starts_with("response-")) continue;
    const std::string header = name.substr(name.find('-') + 1);
    std::erase_if(stored.headers, [&](const auto& other) { return other.first == header; });
    stored.headers.emplace_back(header, value);
  }
  if (!stored.Header("content-type"))
    stored.headers.emplace_back("content-type", "binary/octet-stream");
  std::erase_if(stored.headers, [](const auto& header) { return !IsKeptHeader(header.first); });
  stored.headers.insert(stored.headers.end(), {{"ETag", ETagOf(object.info)},
                                               {"Last-Modified", HttpDate(object.info.mtime_ns)},
                                               {"Accept-Ranges", "bytes"}});
  return std::move(stored.headers);
}

absl::Status PutMarker(const Call& call, const std::string& path, const std::string& headers) {
  const Client& client = call.client();
  if (call.Header("if-match")) return NotImplemented("If-Match on a key that ends in a slash");
  absl::Status status = Error(ENOENT);
  for (int tries = 0; ErrnoOf(status) == ENOENT && tries < 16; ++tries) {
    if (tries > 0) KFS_RETURN_IF_ERROR(MakeParents(client, path));
    status =
        client.MakeNode(path, {.mode = S_IFDIR | ACCESSPERMS, .content_tag = kMarkerTag}).status();
    if (ErrnoOf(status) != EEXIST) continue;
    if (call.Header("if-none-match") &&
        Object::Open(client, call.target.bucket, call.target.key).ok())
      return PreconditionFailed();
    status = client.SetAttributes(path + '/', {.content_tag = std::string(kMarkerTag)});
  }
  if (status.ok())
    status = headers.empty() ? client.RemoveXattr(path, kHeadersXattr)
                             : client.SetXattr(path, kHeadersXattr, headers);
  return ErrnoOf(status) == ENODATA ? absl::OkStatus()
                                    : WriteFailure(client, call.target.bucket, status);
}

absl::Status MarkerHasBytes() {
  return InvalidArgument("a key that ends in a slash is a directory, and takes no bytes");
}

absl::Status DeleteMarker(const Client& client, const std::string& path) {
  absl::Status status = client.Rmdir(path);
  if (ErrnoOf(status) != ENOTEMPTY) return status;
  KFS_ASSIGN_OR_RETURN(const FileInfo info, client.Lstat(path));
  return info.content_tag == kMarkerTag
             ? client.SetAttributes(path, {.content_tag = std::string(kImplicitTag)})
             : absl::OkStatus();
}

// A key that has no object is deleted already.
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
  auto note = [&](size_t index, const std::string& path, const absl::Status& status) {
    if (!IsAbsent(status)) statuses[index] = status;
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

absl::Status GetObject(Call& call) {
  KFS_ASSIGN_OR_RETURN(const Object object,
                       Object::Open(call.client(), call.target.bucket, call.target.key));
  KFS_ASSIGN_OR_RETURN(const bool modified, CheckConditions(call, "", object.info));
  KFS_ASSIGN_OR_RETURN(http::Headers headers, DescribeObject(call, object));
  if (!modified) return call.Respond(304, std::move(headers));
  KFS_ASSIGN_OR_RETURN(const uint64_t part, call.target.Number("partNumber", 1));
  if (part != 1)
    return S3Error(416, "InvalidPartNumber", "an object has one part, however it was uploaded");

  const uint64_t size = object.file == nullptr ? 0 : object.info.size;
  const std::optional<std::string_view> unless_changed = call.Header("if-range");
  const bool ranged = !unless_changed || *unless_changed == ETagOf(object.info) ||
                      *unless_changed == HttpDate(object.info.mtime_ns);
  KFS_ASSIGN_OR_RETURN(const std::optional<ByteRange> range,
                       ParseRange(ranged ? call.Header("range").value_or("") : "", size));
  const auto [offset, length] = range.value_or(ByteRange{0, size});
  if (range)
    headers.emplace_back("Content-Range",
                         Cat("bytes ", offset, "-", offset + length - 1, "/", size));
  // Only once the first bytes are read, so that a damaged small object gets a proper error.
  auto start = [&, length = length] {
    if (!call.exchange.started()) call.Start(range ? 206 : 200, std::move(headers), length);
  };
  if (call.exchange.request().method == "GET") {
    KFS_RETURN_IF_ERROR(object.Stream(offset, length, [&](std::string_view bytes) {
      start();
      return call.exchange.Write(bytes);
    }));
  }
  start();
  return absl::OkStatus();
}

absl::Status GetObjectTagging(Call& call) {
  KFS_RETURN_IF_ERROR(Object::Open(call.client(), call.target.bucket, call.target.key).status());
  object::XmlWriter none("Tagging");
  return call.Respond(none.Open("TagSet"));
}

absl::Status PutObject(Call& call) {
  KFS_ASSIGN_OR_RETURN(const std::string path, ObjectPath(call.target.bucket, call.target.key));
  KFS_ASSIGN_OR_RETURN(const std::string headers, HeadersToKeep(call.exchange.request()));
  KFS_ASSIGN_OR_RETURN(const auto body, Body::Open(call.exchange, call.caller));
  if (call.target.key.ends_with('/')) {
    char byte = 0;
    KFS_ASSIGN_OR_RETURN(const size_t count, body->Read({&byte, 1}));
    KFS_RETURN_IF_ERROR(count > 0 ? MarkerHasBytes() : PutMarker(call, path, headers));
  } else {
    KFS_ASSIGN_OR_RETURN(const std::optional<Expectation> expected, ExpectationOf(call, path));
    KFS_ASSIGN_OR_RETURN(ObjectWriter writer,
                         ObjectWriter::Start(call, path, /*in_bucket=*/true, body->size()));
    KFS_RETURN_IF_ERROR(writer.WriteAll(*body));
    KFS_RETURN_IF_ERROR(WriteFailure(call.client(), call.target.bucket,
                                     writer.Commit(object::Hex(body->md5()), headers, expected)));
  }
  http::Headers answer = body->checksums();
  answer.emplace_back("ETag", Cat("\"", object::Hex(body->md5()), "\""));
  return call.Respond(200, std::move(answer));
}

absl::Status CopyObject(Call& call) {
  KFS_ASSIGN_OR_RETURN(const std::string path, ObjectPath(call.target.bucket, call.target.key));
  KFS_ASSIGN_OR_RETURN(const Object source, OpenCopySource(call));
  const std::string_view directive = call.Header("x-amz-metadata-directive").value_or("COPY");
  if (directive != "COPY" && directive != "REPLACE")
    return InvalidArgument("x-amz-metadata-directive is COPY or REPLACE");
  if (source.path == path && directive == "COPY")
    return InvalidRequest("a copy of an object onto itself must replace its metadata");
  KFS_ASSIGN_OR_RETURN(const std::string headers, directive == "COPY"
                                                      ? source.KeptHeaders(call.client())
                                                      : HeadersToKeep(call.exchange.request()));
  const uint64_t size = source.file == nullptr ? 0 : source.info.size;
  std::string etag = object::Hex(object::Digest::Of("md5", ""));
  if (call.target.key.ends_with('/')) {
    KFS_RETURN_IF_ERROR(size > 0 ? MarkerHasBytes() : PutMarker(call, path, headers));
  } else {
    KFS_ASSIGN_OR_RETURN(const std::optional<Expectation> expected, ExpectationOf(call, path));
    KFS_ASSIGN_OR_RETURN(ObjectWriter writer,
                         ObjectWriter::Start(call, path, /*in_bucket=*/true, size));
    KFS_ASSIGN_OR_RETURN(etag, CopyBytes(call, source, 0, size, writer));
    KFS_RETURN_IF_ERROR(
        WriteFailure(call.client(), call.target.bucket, writer.Commit(etag, headers, expected)));
  }
  object::XmlWriter document("CopyObjectResult");
  return call.Respond(
      document.Add("LastModified", IsoDate(WallNanos())).Add("ETag", Cat("\"", etag, "\"")));
}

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
  return call.Respond(204);
}

absl::Status DeleteObjects(Call& call) {
  KFS_ASSIGN_OR_RETURN(const auto body, Body::Open(call.exchange, call.caller));
  pugi::xml_document request;
  KFS_RETURN_IF_ERROR(body->ReadXml("Delete", request));
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), call.target.bucket));
  std::vector<std::string> keys;
  for (const pugi::xml_node& item : request.document_element().children("Object")) {
    const std::string_view version = item.child_value("VersionId");
    if ((!version.empty() && version != "null") || item.child("ETag") || item.child("Size") ||
        item.child("LastModifiedTime"))
      return NotImplemented("a version or a condition in a multi-delete");
    keys.emplace_back(item.child_value("Key"));
  }
  if (keys.empty() || keys.size() > kMaxListedKeys)
    return MalformedXml("a multi-delete takes 1 to 1,000 keys");

  const std::vector<absl::Status> statuses = DeleteKeys(call.client(), call.target.bucket, keys);
  object::XmlWriter document("DeleteResult");
  for (size_t i = 0; i < keys.size(); ++i) {
    if (!statuses[i].ok()) {
      const Refusal refusal = RefusalOf(statuses[i]);
      document.Open("Error")
          .Add("Key", keys[i])
          .Add("Code", refusal.code)
          .Add("Message", refusal.message)
          .Close();
    } else if (!request.document_element().child("Quiet").text().as_bool()) {
      document.Open("Deleted").Add("Key", keys[i]).Close();
    }
  }
  return call.Respond(document);
}

}  // namespace kestrelfs::gateway
