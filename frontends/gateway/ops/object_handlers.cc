#include <numeric>

#include "absl/strings/str_split.h"
#include "frontends/gateway/names.h"
#include "frontends/gateway/objects.h"
#include "frontends/gateway/ops/handlers.h"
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
  if (call.target.Query("versionId")) stored.headers.emplace_back("x-amz-version-id", kNullVersion);
  return std::move(stored.headers);
}

absl::Status PutMarker(const Call& call, const std::string& path, const std::string& headers) {
  const Client& client = call.client();
  if (call.Header("if-match")) return NotImplemented("If-Match on a key that ends in a slash");
  absl::Status status = Error(ENOENT);
  for (int tries = 0; ErrnoOf(status) == ENOENT && tries < 16; ++tries) {
    if (tries > 0)
      KFS_RETURN_IF_ERROR(WriteFailure(client, call.target.bucket, MakeParents(client, path)));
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

// Gives the ETag.
absl::StatusOr<std::string> CopyToKey(Call& call, const Object& source, uint64_t size,
                                      const std::string& path, const std::string& headers,
                                      std::optional<Expectation> expected) {
  KFS_ASSIGN_OR_RETURN(const auto cloned, CloneObject(call, source, path, headers, expected));
  if (cloned) return *cloned;
  KFS_ASSIGN_OR_RETURN(ObjectWriter writer,
                       ObjectWriter::Start(call, path, /*in_bucket=*/true, size));
  KFS_ASSIGN_OR_RETURN(std::string etag, CopyBytes(call, source, 0, size, writer));
  KFS_RETURN_IF_ERROR(
      WriteFailure(call.client(), call.target.bucket, writer.Commit(etag, headers, expected)));
  return etag;
}

// The part that partNumber names. An object that came whole is its own first part.
absl::StatusOr<ByteRange> SelectPart(const Call& call, const Object& object, uint64_t size,
                                     http::Headers& headers) {
  KFS_ASSIGN_OR_RETURN(const uint64_t number, PartNumberOf(call.target));
  if (call.Header("range")) return InvalidRequest("a read takes a Range or a partNumber, not both");
  KFS_ASSIGN_OR_RETURN(const std::optional<PartTable> table, object.Parts(call.client()));
  std::vector<uint64_t> sizes = {size};
  if (table && !table->sizes.empty() &&
      std::accumulate(table->sizes.begin(), table->sizes.end(), uint64_t{0}) == size) {
    sizes = table->sizes;
    headers.emplace_back("x-amz-mp-parts-count", Cat(sizes.size()));
  }
  if (number > sizes.size())
    return S3Error(416, "InvalidPartNumber", "The requested partnumber is not satisfiable",
                   {{"ActualPartCount", Cat(sizes.size())}, {"PartNumberRequested", Cat(number)}});
  const std::span<const uint64_t> before(sizes.data(), number - 1);
  return ByteRange{std::accumulate(before.begin(), before.end(), uint64_t{0}), sizes[number - 1]};
}

// Nothing for all of the object.
absl::StatusOr<std::optional<ByteRange>> SelectBytes(const Call& call, const Object& object,
                                                     uint64_t size, http::Headers& headers) {
  if (call.target.Query("partNumber")) {
    KFS_ASSIGN_OR_RETURN(const ByteRange part, SelectPart(call, object, size, headers));
    return part;
  }
  const std::optional<std::string_view> unless_changed = call.Header("if-range");
  const bool ranged = !unless_changed || *unless_changed == ETagOf(object.info) ||
                      *unless_changed == HttpDate(object.info.mtime_ns);
  return ParseRange(ranged ? call.Header("range").value_or("") : "", size);
}

}  // namespace

absl::Status GetObject(Call& call) {
  KFS_ASSIGN_OR_RETURN(const Object object,
                       Object::Open(call.client(), call.target.bucket, call.target.key));
  KFS_ASSIGN_OR_RETURN(const bool modified, CheckConditions(call, "", object.info));
  KFS_ASSIGN_OR_RETURN(http::Headers headers, DescribeObject(call, object));
  if (!modified) return call.Respond(304, headers);

  const uint64_t size = object.file == nullptr ? 0 : object.info.size;
  KFS_ASSIGN_OR_RETURN(const std::optional<ByteRange> range,
                       SelectBytes(call, object, size, headers));
  const auto [offset, length] = range.value_or(ByteRange{0, size});
  const bool partial = range && length > 0;  // Content-Range cannot describe an empty part.
  if (partial)
    headers.emplace_back("Content-Range",
                         Cat("bytes ", offset, "-", offset + length - 1, "/", size));
  // Only once the first bytes are read, so that a damaged small object gets a proper error.
  auto start = [&, length = length] {
    if (!call.exchange.started()) call.exchange.Start(partial ? 206 : 200, headers, length);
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
  s3::XmlWriter none("Tagging");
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
                                     writer.Commit(s3::Hex(body->md5()), headers, expected)));
  }
  http::Headers answer = body->checksums();
  answer.emplace_back("ETag", Cat("\"", s3::Hex(body->md5()), "\""));
  return call.Respond(200, answer);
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
  std::string etag = s3::Hex(s3::Digest::Of("md5", ""));
  if (call.target.key.ends_with('/')) {
    KFS_RETURN_IF_ERROR(size > 0 ? MarkerHasBytes() : PutMarker(call, path, headers));
  } else {
    KFS_ASSIGN_OR_RETURN(const std::optional<Expectation> expected, ExpectationOf(call, path));
    KFS_ASSIGN_OR_RETURN(etag, CopyToKey(call, source, size, path, headers, expected));
  }
  s3::XmlWriter document("CopyObjectResult");
  return call.Respond(
      document.Add("LastModified", IsoDate(WallNanos())).Add("ETag", Cat("\"", etag, "\"")));
}

}  // namespace kestrelfs::gateway
