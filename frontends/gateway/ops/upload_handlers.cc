#include <numeric>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "frontends/gateway/names.h"
#include "frontends/gateway/objects.h"
#include "frontends/gateway/ops/handlers.h"
#include "frontends/gateway/rights.h"
#include "frontends/gateway/uploads.h"

namespace kestrelfs::gateway {

namespace {

absl::Status InvalidPart(uint64_t number) {
  return S3Error(400, "InvalidPart", Cat("part ", number, " is missing, or has another ETag"));
}

struct NamedPart {
  uint64_t number;
  std::string etag;  // Without quotes.
};

absl::StatusOr<std::vector<NamedPart>> ReadPartList(Call& call) {
  KFS_ASSIGN_OR_RETURN(const auto body,
                       Body::Open(call.exchange, call.caller, /*own_checksum=*/false));
  pugi::xml_document document;
  KFS_RETURN_IF_ERROR(body->ReadXml("CompleteMultipartUpload", document));
  std::vector<NamedPart> parts;
  for (const pugi::xml_node& item : document.document_element().children("Part")) {
    NamedPart part{item.child("PartNumber").text().as_ullong(), item.child_value("ETag")};
    std::erase(part.etag, '"');
    if (!parts.empty() && part.number <= parts.back().number)
      return S3Error(400, "InvalidPartOrder", "the parts must be listed in ascending order");
    if (part.number > kMaxParts || part.etag.size() != 32 ||
        !std::ranges::all_of(part.etag, absl::ascii_isxdigit))
      return InvalidPart(part.number);
    parts.push_back(std::move(part));
  }
  if (parts.empty()) return MalformedXml("it lists no part");
  return parts;
}

std::string MultipartETag(const std::vector<NamedPart>& parts) {
  std::string digests;
  for (const NamedPart& part : parts) digests += absl::HexStringToBytes(part.etag);
  return Cat(s3::Hex(s3::Digest::Of("md5", digests)), "-", parts.size());
}

// The user may have lost the right to write since the upload began.
absl::StatusOr<std::unique_ptr<UploadLock>> UseUpload(const Call& call, const Upload& upload) {
  KFS_RETURN_IF_ERROR(CheckMayWrite(call.client(), upload.bucket, upload.key));
  return UploadLock::ForUse(call.client(), upload.id);
}

// Whether the request's upload has made the object that is there. One without a table of parts can
// be known only by its ETag.
bool WasCompleted(const Call& call, const std::string& etag) {
  const Client& client = call.client();
  const absl::StatusOr<std::string> path = ObjectPath(call.target.bucket, call.target.key);
  if (!path.ok()) return false;
  const Object made{.info = client.Lstat(*path).value_or(FileInfo())};
  if (made.info.content_tag != ContentTagFor(etag)) return false;
  const std::optional<PartTable> table = made.Parts(client).value_or(std::nullopt);
  return !table || table->upload_id == call.target.Text("uploadId");
}

// Gives their sizes.
absl::StatusOr<std::vector<uint64_t>> CheckParts(const Client& client, const Upload& upload,
                                                 const std::vector<NamedPart>& parts) {
  std::vector<std::string> paths;
  paths.reserve(parts.size());
  for (const NamedPart& part : parts) paths.push_back(PartPath(upload, part.number));
  const std::vector<absl::StatusOr<FileInfo>> infos = client.StatMany(paths);
  std::vector<uint64_t> sizes;
  for (size_t i = 0; i < parts.size(); ++i) {
    if (!IsAbsent(infos[i].status())) KFS_RETURN_IF_ERROR(infos[i].status());
    if (!infos[i].ok() || infos[i]->content_tag != ContentTagFor(parts[i].etag))
      return InvalidPart(parts[i].number);
    if (i + 1 < parts.size() && infos[i]->size < kMinPartBytes)
      return S3Error(400, "EntityTooSmall", "each part but the last needs 5 MiB");
    sizes.push_back(infos[i]->size);
  }
  return sizes;
}

absl::Status JoinParts(Call& call, const std::vector<NamedPart>& parts, const std::string& etag) {
  const Client& client = call.client();
  KFS_ASSIGN_OR_RETURN(const Upload upload, FindUpload(call));
  KFS_ASSIGN_OR_RETURN(const std::string path, ObjectPath(upload.bucket, upload.key));
  KFS_ASSIGN_OR_RETURN(const auto lock, UseUpload(call, upload));
  KFS_ASSIGN_OR_RETURN(const std::vector<uint64_t> sizes, CheckParts(client, upload, parts));
  const uint64_t size = std::accumulate(sizes.begin(), sizes.end(), uint64_t{0});
  KFS_ASSIGN_OR_RETURN(const std::optional<Expectation> expected, ExpectationOf(call, path));
  KFS_ASSIGN_OR_RETURN(ObjectWriter writer,
                       ObjectWriter::Start(call, path, /*in_bucket=*/true, size));
  for (const NamedPart& part : parts) {
    absl::StatusOr<std::unique_ptr<File>> file =
        client.Open(PartPath(upload, part.number), O_RDONLY | kOpenToKeep);
    KFS_RETURN_IF_ERROR(IsAbsent(file.status()) ? NoSuchUpload() : file.status());
    const Object source{.info = (*file)->opened_as(), .file = *std::move(file)};
    if (source.info.content_tag != ContentTagFor(part.etag)) return InvalidPart(part.number);
    KFS_RETURN_IF_ERROR(source.Stream(0, source.info.size, [&](std::string_view bytes) {
      KFS_RETURN_IF_ERROR(writer.Write(bytes));
      return call.KeepAlive();
    }));
  }
  writer.SetParts({upload.id, etag, sizes});
  KFS_RETURN_IF_ERROR(
      WriteFailure(client, upload.bucket, writer.Commit(etag, upload.headers, expected)));
  RemoveUpload(client, upload.id).IgnoreError();  // What is left will expire.
  return absl::OkStatus();
}

absl::Status CopyPart(Call& call, const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const Object source, OpenCopySource(call));
  ByteRange range{0, source.file == nullptr ? 0 : source.info.size};
  if (const std::optional<std::string_view> header = call.Header("x-amz-copy-source-range")) {
    const std::optional<ByteRange> asked = ParseRange(*header, range.length).value_or(std::nullopt);
    if (!asked || *header != Cat("bytes=", asked->offset, "-", asked->offset + asked->length - 1))
      return InvalidArgument("x-amz-copy-source-range must be bytes=FIRST-LAST, within the source");
    range = *asked;
  }
  KFS_ASSIGN_OR_RETURN(ObjectWriter writer,
                       ObjectWriter::Start(call, path, /*in_bucket=*/false, range.length));
  KFS_ASSIGN_OR_RETURN(const std::string etag,
                       CopyBytes(call, source, range.offset, range.length, writer));
  KFS_RETURN_IF_ERROR(writer.Commit(etag));
  s3::XmlWriter document("CopyPartResult");
  return call.Respond(
      document.Add("LastModified", IsoDate(WallNanos())).Add("ETag", Cat("\"", etag, "\"")));
}

absl::Status ReceivePart(Call& call, const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const auto body, Body::Open(call.exchange, call.caller));
  KFS_ASSIGN_OR_RETURN(ObjectWriter writer,
                       ObjectWriter::Start(call, path, /*in_bucket=*/false, body->size()));
  KFS_RETURN_IF_ERROR(writer.WriteAll(*body));
  KFS_RETURN_IF_ERROR(writer.Commit(s3::Hex(body->md5())));
  http::Headers answer = body->checksums();
  answer.emplace_back("ETag", Cat("\"", s3::Hex(body->md5()), "\""));
  return call.Respond(200, answer);
}

}  // namespace

absl::Status CreateUpload(Call& call) {
  const Target& target = call.target;
  KFS_RETURN_IF_ERROR(ObjectPath(target.bucket, target.key).status());
  if (target.key.ends_with('/'))
    return InvalidArgument("a key that ends in a slash is a directory, and takes no parts");
  KFS_ASSIGN_OR_RETURN(const std::string headers, HeadersToKeep(call.exchange.request()));
  KFS_RETURN_IF_ERROR(CheckMayWrite(call.client(), target.bucket, target.key));
  KFS_ASSIGN_OR_RETURN(const std::string id, StoreUpload(call, headers));
  s3::XmlWriter document("InitiateMultipartUploadResult");
  return call.Respond(
      document.Add("Bucket", target.bucket).Add("Key", target.key).Add("UploadId", id));
}

absl::Status UploadPart(Call& call) {
  KFS_ASSIGN_OR_RETURN(const uint64_t number, PartNumberOf(call.target));
  KFS_ASSIGN_OR_RETURN(const Upload upload, FindUpload(call));
  KFS_ASSIGN_OR_RETURN(const auto lock, UseUpload(call, upload));
  const absl::Status status =
      (call.Header("x-amz-copy-source") ? CopyPart : ReceivePart)(call, PartPath(upload, number));
  return IsAbsent(status) ? NoSuchUpload() : status;
}

absl::Status CompleteUpload(Call& call) {
  const absl::StatusOr<std::vector<NamedPart>> parts = ReadPartList(call);
  const std::string etag = parts.ok() ? MultipartETag(*parts) : "";
  if (absl::Status status = parts.ok() ? JoinParts(call, *parts, etag) : parts.status();
      !status.ok()) {
    if (RefusalOf(status).code == "ServiceUnavailable" ||
        RefusalOf(FindUpload(call).status()).code != "NoSuchUpload")
      return status;
    // An earlier try may have done it all, and lost its response.
    if (!parts.ok() || !WasCompleted(call, etag)) return NoSuchUpload();
  }
  s3::XmlWriter document("CompleteMultipartUploadResult");
  return call.Respond(document.Add("Location", call.target.sent_path)
                          .Add("Bucket", call.target.bucket)
                          .Add("Key", call.target.key)
                          .Add("ETag", Cat("\"", etag, "\"")));
}

absl::Status AbortUpload(Call& call) {
  KFS_ASSIGN_OR_RETURN(const Upload upload, FindUpload(call));
  KFS_RETURN_IF_ERROR(RemoveUpload(call.client(), upload.id));
  // Only now, so that the parts of an upload whose bucket has gone can be freed too.
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), upload.bucket));
  return call.Respond(204);
}

}  // namespace kestrelfs::gateway
