// Multipart uploads. All of one is in the file system, so that any gateway can go on with it: a
// directory that only its user may enter, with a file for each part, and one that says what it is
// for. The parts stay until the object is durable.
#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_format.h"
#include "absl/strings/str_split.h"
#include "common/path.h"
#include "gateway/handlers.h"
#include "gateway/names.h"
#include "gateway/objects.h"
#include "kestrelfs/error.h"
#include "security/digest.h"

namespace kestrelfs::gateway {

namespace {

constexpr std::string_view kUploadsDirectory = ".s3-uploads";
constexpr std::string_view kUploadFile = "upload";
constexpr std::string_view kUploadFormat = "1";
constexpr size_t kUploadIdBytes = 16;

struct Upload {
  std::string bucket;
  std::string key;
  std::string headers;
  std::string directory;
};

absl::Status NoSuchUpload() {
  return S3Error(404, "NoSuchUpload",
                 "there is no such upload; it may have been completed or aborted");
}
absl::Status InvalidPart(uint64_t number) {
  return S3Error(400, "InvalidPart", Cat("part ", number, " is missing, or has another ETag"));
}
std::string PartPath(const Upload& upload, uint64_t number) {
  return absl::StrFormat("%s/%05d", upload.directory, number);
}

absl::StatusOr<Upload> ReadUpload(const Client& client, std::string_view id) {
  if (id.size() != 2 * kUploadIdBytes || !CheckName(id).ok()) return NoSuchUpload();
  const std::string directory = JoinPath(kUploadsDirectory, id);
  const absl::StatusOr<Buffer> bytes = client.ReadFile(JoinPath(directory, kUploadFile));
  KFS_RETURN_IF_ERROR(IsAbsent(bytes.status()) ? NoSuchUpload() : bytes.status());
  const std::vector<std::string> fields = absl::StrSplit(ToAbsl(bytes->view()), '\0');
  if (fields.size() != 4 || fields[0] != kUploadFormat)
    return InvalidRequest("the upload is damaged, or needs a newer KestrelFS");
  return Upload{fields[1], fields[2], fields[3], directory};
}

absl::StatusOr<Upload> FindUpload(const Call& call) {
  KFS_ASSIGN_OR_RETURN(Upload upload,
                       ReadUpload(call.client(), call.target.Query("uploadId").value_or("")));
  if (upload.bucket != call.target.bucket || upload.key != call.target.key) return NoSuchUpload();
  return upload;
}

absl::Status RemoveUpload(const Client& client, const Upload& upload) {
  absl::Status status = client.Unlink(JoinPath(upload.directory, kUploadFile));
  // A part may arrive meanwhile.
  for (int tries = 0; tries < 8 && (status.ok() ? tries == 0 : ErrnoOf(status) == ENOTEMPTY);
       ++tries)
    status = client.RemoveTree(upload.directory);
  return IsAbsent(status) ? absl::OkStatus() : status;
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

// Gives their size.
absl::StatusOr<uint64_t> CheckParts(const Client& client, const Upload& upload,
                                    const std::vector<NamedPart>& parts) {
  std::vector<std::string> paths;
  paths.reserve(parts.size());
  for (const NamedPart& part : parts) paths.push_back(PartPath(upload, part.number));
  const std::vector<absl::StatusOr<FileInfo>> infos = client.StatMany(paths);
  uint64_t size = 0;
  for (size_t i = 0; i < parts.size(); ++i) {
    if (!IsAbsent(infos[i].status())) KFS_RETURN_IF_ERROR(infos[i].status());
    if (!infos[i].ok() || infos[i]->content_tag != ContentTagFor(parts[i].etag))
      return InvalidPart(parts[i].number);
    if (i + 1 < parts.size() && infos[i]->size < kMinPartBytes)
      return S3Error(400, "EntityTooSmall", "each part but the last needs 5 MiB");
    size += infos[i]->size;
  }
  return size;
}

absl::Status JoinParts(Call& call, const std::string& path, const std::vector<NamedPart>& parts,
                       const std::string& etag) {
  const Client& client = call.client();
  KFS_ASSIGN_OR_RETURN(const Upload upload, FindUpload(call));
  KFS_ASSIGN_OR_RETURN(const uint64_t size, CheckParts(client, upload, parts));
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
  KFS_RETURN_IF_ERROR(
      WriteFailure(client, upload.bucket, writer.Commit(etag, upload.headers, expected)));
  RemoveUpload(client, upload).IgnoreError();  // What is left can be aborted.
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
  object::XmlWriter document("CopyPartResult");
  return call.Respond(
      document.Add("LastModified", IsoDate(WallNanos())).Add("ETag", Cat("\"", etag, "\"")));
}

absl::Status ReceivePart(Call& call, const std::string& path) {
  KFS_ASSIGN_OR_RETURN(const auto body, Body::Open(call.exchange, call.caller));
  KFS_ASSIGN_OR_RETURN(ObjectWriter writer,
                       ObjectWriter::Start(call, path, /*in_bucket=*/false, body->size()));
  KFS_RETURN_IF_ERROR(writer.WriteAll(*body));
  KFS_RETURN_IF_ERROR(writer.Commit(object::Hex(body->md5())));
  http::Headers answer = body->checksums();
  answer.emplace_back("ETag", Cat("\"", object::Hex(body->md5()), "\""));
  return call.Respond(200, std::move(answer));
}

}  // namespace

absl::Status CreateUpload(Call& call) {
  const Target& target = call.target;
  const Client& client = call.client();
  KFS_RETURN_IF_ERROR(ObjectPath(target.bucket, target.key).status());
  if (target.key.ends_with('/'))
    return InvalidArgument("a key that ends in a slash is a directory, and takes no parts");
  KFS_ASSIGN_OR_RETURN(const std::string headers, HeadersToKeep(call.exchange.request()));
  KFS_RETURN_IF_ERROR(CheckBucket(client, target.bucket));
  const std::string id = object::Hex(security::RandomSecret(kUploadIdBytes));
  const std::string directory = JoinPath(kUploadsDirectory, id);
  absl::Status made = client.Mkdir(directory, S_IRWXU);
  if (ErrnoOf(made) == ENOENT) {
    made = call.keys.keeper().Mkdir(kUploadsDirectory, S_ISVTX | ACCESSPERMS);
    if (!made.ok() && ErrnoOf(made) != EEXIST)
      return Annotate(made, "multipart uploads need the directory /.s3-uploads, of mode 1777");
    made = client.Mkdir(directory, S_IRWXU);
  }
  KFS_RETURN_IF_ERROR(made);
  const std::string nul(1, '\0');
  KFS_RETURN_IF_ERROR(
      client.WriteFile(JoinPath(directory, kUploadFile),
                       Cat(kUploadFormat, nul, target.bucket, nul, target.key, nul, headers)));
  object::XmlWriter document("InitiateMultipartUploadResult");
  return call.Respond(
      document.Add("Bucket", target.bucket).Add("Key", target.key).Add("UploadId", id));
}

absl::Status UploadPart(Call& call) {
  KFS_ASSIGN_OR_RETURN(const uint64_t number, call.target.Number("partNumber", 0));
  if (number == 0 || number > kMaxParts)
    return InvalidArgument("partNumber must be from 1 to 10000");
  KFS_ASSIGN_OR_RETURN(const Upload upload, FindUpload(call));
  const absl::Status status =
      (call.Header("x-amz-copy-source") ? CopyPart : ReceivePart)(call, PartPath(upload, number));
  return IsAbsent(status) ? NoSuchUpload() : status;
}

absl::Status CompleteUpload(Call& call) {
  KFS_ASSIGN_OR_RETURN(const std::string path, ObjectPath(call.target.bucket, call.target.key));
  KFS_ASSIGN_OR_RETURN(const std::vector<NamedPart> parts, ReadPartList(call));
  std::string digests;
  for (const NamedPart& part : parts) digests += absl::HexStringToBytes(part.etag);
  const std::string etag = Cat(object::Hex(object::Digest::Of("md5", digests)), "-", parts.size());
  if (absl::Status status = JoinParts(call, path, parts, etag); !status.ok()) {
    // An earlier try may have done it all, and lost its response.
    const bool done =
        ErrnoOf(status) != EACCES && RefusalOf(FindUpload(call).status()).code == "NoSuchUpload" &&
        call.client().Lstat(path).value_or(FileInfo()).content_tag == ContentTagFor(etag);
    if (!done) return status;
  }
  object::XmlWriter document("CompleteMultipartUploadResult");
  return call.Respond(document.Add("Location", call.target.sent_path)
                          .Add("Bucket", call.target.bucket)
                          .Add("Key", call.target.key)
                          .Add("ETag", Cat("\"", etag, "\"")));
}

absl::Status AbortUpload(Call& call) {
  KFS_ASSIGN_OR_RETURN(const Upload upload, FindUpload(call));
  KFS_RETURN_IF_ERROR(RemoveUpload(call.client(), upload));
  return call.Respond(204);
}

absl::Status ListParts(Call& call) {
  KFS_ASSIGN_OR_RETURN(const uint64_t most, call.target.Number("max-parts", kMaxListedKeys));
  KFS_ASSIGN_OR_RETURN(uint64_t last, call.target.Number("part-number-marker", 0));
  KFS_ASSIGN_OR_RETURN(const Upload upload, FindUpload(call));
  KFS_ASSIGN_OR_RETURN(const std::vector<DirEntry> entries,
                       call.client().ReadDir(upload.directory, {.with_info = true}));
  object::XmlWriter document("ListPartsResult");
  document.Add("Bucket", upload.bucket)
      .Add("Key", upload.key)
      .Add("UploadId", LastName(upload.directory))
      .Add("PartNumberMarker", last)
      .Add("MaxParts", most);
  uint64_t count = 0;
  for (const DirEntry& entry : entries) {
    uint64_t number = 0;
    if (!entry.info || !absl::SimpleAtoi(entry.name, &number) || number <= last) continue;
    if (count++ == std::min<uint64_t>(most, kMaxListedKeys))
      return call.Respond(document.Add("IsTruncated", "true").Add("NextPartNumberMarker", last));
    document.Open("Part")
        .Add("PartNumber", last = number)
        .Add("LastModified", IsoDate(entry.info->mtime_ns))
        .Add("ETag", ETagOf(*entry.info))
        .Add("Size", entry.info->size)
        .Close();
  }
  return call.Respond(document.Add("IsTruncated", "false"));
}

absl::Status ListUploads(Call& call) {
  auto text = [&](std::string_view name) {
    return std::string(call.target.Query(name).value_or(""));
  };
  if (!text("delimiter").empty()) return NotImplemented("a delimiter in a list of uploads");
  KFS_ASSIGN_OR_RETURN(uint64_t most, call.target.Number("max-uploads", kMaxListedKeys));
  most = std::clamp<uint64_t>(most, 1, kMaxListedKeys);
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), call.target.bucket));
  const std::pair after(text("key-marker"),
                        text("upload-id-marker").empty() ? "~" : text("upload-id-marker"));
  std::map<std::pair<std::string, std::string>, int64_t> started;  // By key and id.
  for (DirCursor cursor; !cursor.done;) {
    const absl::StatusOr<std::vector<DirEntry>> page =
        call.client().ReadDirPage(kUploadsDirectory, cursor, {.with_info = true});
    if (IsAbsent(page.status())) break;
    KFS_RETURN_IF_ERROR(page.status());
    for (const DirEntry& entry : *page) {
      const absl::StatusOr<Upload> upload =
          ReadUpload(call.client(), entry.name);  // Others' are closed.
      if (!upload.ok() || !entry.info || upload->bucket != call.target.bucket ||
          !upload->key.starts_with(text("prefix")) || std::pair(upload->key, entry.name) <= after)
        continue;
      started[{upload->key, entry.name}] = entry.info->ctime_ns;
      if (started.size() > most + 1) started.erase(std::prev(started.end()));
    }
  }
  const bool encoded = text("encoding-type") == "url";
  auto shown = [&](const std::string& key) {
    return encoded ? object::UriEncode(key, /*keep_slashes=*/true) : key;
  };
  object::XmlWriter document("ListMultipartUploadsResult");
  document.Add("Bucket", call.target.bucket)
      .Add("MaxUploads", most)
      .Add("IsTruncated", started.size() > most ? "true" : "false");
  if (encoded) document.Add("EncodingType", "url");
  if (started.size() > most) {
    started.erase(std::prev(started.end()));
    document.Add("NextKeyMarker", shown(started.rbegin()->first.first))
        .Add("NextUploadIdMarker", started.rbegin()->first.second);
  }
  for (const auto& [name, time] : started)
    document.Open("Upload")
        .Add("Key", shown(name.first))
        .Add("UploadId", name.second)
        .Add("Initiated", IsoDate(time))
        .Add("StorageClass", "STANDARD")
        .Close();
  return call.Respond(document);
}

}  // namespace kestrelfs::gateway
