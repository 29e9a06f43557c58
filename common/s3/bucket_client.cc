#include "common/s3/bucket_client.h"

#include <curl/curl.h>

#include <algorithm>
#include <pugixml.hpp>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/s3/digests.h"
#include "common/s3/xml.h"
#include "common/threads/parallel.h"

namespace kestrelfs::s3 {

namespace {

constexpr size_t kPartsInFlight = 4;
constexpr int kReadsOfDamagedObject = 3;

absl::Status ParseReply(std::string_view xml, const char* root, pugi::xml_document& document) {
  const bool parsed = document.load_buffer(xml.data(), xml.size(),
                                           pugi::parse_default | pugi::parse_ws_pcdata_single);
  return parsed && !document.child(root).empty() ? absl::OkStatus()
                                                 : Error(EPROTO, Cat("the reply is no ", root));
}

std::string Unquoted(std::string_view etag) {
  const bool quoted = etag.size() >= 2 && etag.front() == '"' && etag.back() == '"';
  return std::string(quoted ? etag.substr(1, etag.size() - 2) : etag);
}

// All of it, unless it is to go in several parts.
uint64_t PartBytes(uint64_t size) {
  return size <= 4 * kUploadPartBytes ? size : std::max(kUploadPartBytes, size / kMaxParts + 1);
}

absl::Status Changed() { return Error(ESTALE, "it has changed since it was listed or linked"); }

absl::Status AsVersionError(const absl::Status& status) {
  const int error = ErrorNumber(status);
  if (error == ENOENT) return Error(ESTALE, "it is gone from its bucket");
  return error == EEXIST || error == ERANGE ? Changed() : status;
}

bool HasItsDigest(const HttpReply& reply, const std::string& etag) {
  for (const char* name : {"crc32", "crc32c", "crc64nvme", "sha1", "sha256"}) {
    const std::string wanted = reply.Header(Cat("x-amz-checksum-", name));
    // Those of an upload in parts may be made of the parts' own.
    if (wanted.empty() || wanted.find('-') != std::string::npos ||
        (etag.find('-') != std::string::npos &&
         reply.Header("x-amz-checksum-type") != "FULL_OBJECT"))
      continue;
    return absl::Base64Escape(Digest::Of(name, reply.body)) == wanted;
  }
  const std::string cipher = reply.Header("x-amz-server-side-encryption");
  const bool is_md5 = etag.size() == 32 && std::ranges::all_of(etag, absl::ascii_isxdigit) &&
                      (cipher.empty() || cipher == "AES256") && Digest::HasMd5();
  return !is_md5 || Hex(Digest::Of("md5", reply.body)) == absl::AsciiStrToLower(etag);
}

}  // namespace

absl::StatusOr<ObjectUrl> ObjectUrl::Parse(std::string_view url) {
  const std::string_view rest = Is(url) ? url.substr(std::string_view("s3://").size()) : "";
  const std::string_view bucket = rest.substr(0, rest.find('/'));
  auto is_plain = [](char c) { return absl::ascii_isalnum(c) || c == '-' || c == '.' || c == '_'; };
  if (bucket.empty() || !std::ranges::all_of(bucket, is_plain))
    return Error(EINVAL, Cat(Quote(url), " names no bucket"));
  return ObjectUrl{std::string(bucket),
                   std::string(rest.substr(std::min(bucket.size() + 1, rest.size())))};
}

absl::StatusOr<ObjectPage> ObjectPage::Parse(std::string_view xml, std::string_view prefix) {
  pugi::xml_document document;
  KFS_RETURN_IF_ERROR(ParseReply(xml, "ListBucketResult", document));
  const pugi::xml_node result = document.child("ListBucketResult");
  const bool encoded = std::string_view(result.child_value("EncodingType")) == "url";
  ObjectPage page;
  for (const pugi::xml_node& item : result.children("Contents")) {
    std::string key = encoded ? UriDecode(item.child_value("Key"), /*plus_is_space=*/true)
                              : item.child_value("Key");
    if (!key.starts_with(prefix)) return Error(EPROTO, Cat("the reply has the key ", Quote(key)));
    page.objects.push_back({std::move(key), item.child("Size").text().as_ullong(),
                            Unquoted(item.child_value("ETag")),
                            ParseIsoTime(item.child_value("LastModified")).value_or(0)});
  }
  if (!result.child("IsTruncated").text().as_bool()) return page;
  page.token = result.child_value("NextContinuationToken");
  if (page.token.empty()) return Error(EPROTO, "the reply does not say how to go on");
  return page;
}

std::string BucketClient::UrlOf(std::string_view key) const {
  return Cat("s3://", bucket(), "/", key);
}

absl::Status BucketClient::About(std::string_view verb, std::string_view key,
                                 const absl::Status& cause) const {
  return cause.ok() ? cause : Annotate(cause, Cat("cannot ", verb, " ", Quote(UrlOf(key))));
}

absl::StatusOr<ObjectPage> BucketClient::List(const std::string& prefix, const std::string& after,
                                              const std::string& token, size_t limit) {
  S3Request request{"GET", "", {{"list-type", "2"}, {"encoding-type", "url"}, {"prefix", prefix}}};
  if (!token.empty()) request.query.emplace_back("continuation-token", token);
  if (token.empty() && !after.empty()) request.query.emplace_back("start-after", after);
  if (limit > 0) request.query.emplace_back("max-keys", Cat(limit));
  const absl::StatusOr<HttpReply> reply = session_.Send(request);
  absl::StatusOr<ObjectPage> page =
      reply.ok() ? ObjectPage::Parse(reply->body, prefix) : reply.status();
  if (page.ok() && !token.empty() && page->token == token)
    page = Error(EPROTO, "the reply does not say how to go on");
  KFS_RETURN_IF_ERROR(About("list", prefix, page.status()));
  return page;
}

absl::StatusOr<ListedObject> BucketClient::Head(const std::string& key) {
  const absl::StatusOr<HttpReply> reply = session_.Send({"HEAD", key});
  KFS_RETURN_IF_ERROR(About("read", key, reply.status()));
  ListedObject object{key, 0, Unquoted(reply->Header("etag"))};
  if (!absl::SimpleAtoi(reply->Header("content-length"), &object.size))
    return About("read", key, Error(EPROTO, "the reply gives no size"));
  const time_t seconds = curl_getdate(reply->Header("last-modified").c_str(), nullptr);
  object.mtime_ns = std::clamp<int64_t>(seconds, 0, INT64_MAX / std::nano::den) * std::nano::den;
  return object;
}

absl::Status BucketClient::CheckSame(const ListedObject& object) {
  const absl::StatusOr<ListedObject> found = Head(object.key);
  if (ErrorNumber(found.status()) == ENOENT)
    return About("read", object.key, AsVersionError(found.status()));
  KFS_RETURN_IF_ERROR(found.status());
  const bool same = found->etag == object.etag && found->size == object.size;
  return same ? absl::OkStatus() : About("read", object.key, Changed());
}

absl::StatusOr<std::string> BucketClient::ReadOnce(const ListedObject& object, uint64_t offset,
                                                   size_t length) {
  const bool whole = length == object.size;
  const std::string range = Cat(offset, "-", offset + length - 1);
  S3Request request{"GET", object.key};
  if (!object.etag.empty()) request.headers.emplace_back("if-match", Cat("\"", object.etag, "\""));
  if (!whole) request.headers.emplace_back("range", Cat("bytes=", range));
  if (whole && check_digests_) request.headers.emplace_back("x-amz-checksum-mode", "ENABLED");
  absl::StatusOr<HttpReply> reply = session_.Send(request);
  KFS_RETURN_IF_ERROR(AsVersionError(reply.status()));
  // A store may ignore the condition, or the range.
  const bool partial = reply->status == 206;
  if ((!object.etag.empty() && Unquoted(reply->Header("etag")) != object.etag) ||
      reply->body.size() != (partial ? length : object.size))
    return Changed();
  if (partial && !reply->Header("content-range").starts_with(Cat("bytes ", range, "/")))
    return Error(EPROTO, "the reply has another range");
  if (whole && check_digests_ && !HasItsDigest(*reply, object.etag))
    return Error(EBADMSG, "it fails its checksum");
  if (!partial && !whole) return reply->body.substr(offset, length);
  return std::move(reply->body);
}

absl::StatusOr<std::string> BucketClient::Read(const ListedObject& object, uint64_t offset,
                                               size_t length) {
  if (length == 0) return "";
  for (int reads = 1;; ++reads) {
    absl::StatusOr<std::string> bytes = ReadOnce(object, offset, length);
    if (bytes.ok()) return bytes;
    if (ErrorNumber(bytes.status()) != EBADMSG || reads == kReadsOfDamagedObject)
      return About("read", object.key, bytes.status());
  }
}

absl::StatusOr<std::string> BucketClient::ETagOf(uint64_t size, const PartSource& source) {
  if (!Digest::HasMd5()) return "";
  const uint64_t part_bytes = PartBytes(size);
  std::string digests;
  std::string scratch;
  size_t parts = 0;
  for (uint64_t at = 0; at < size || parts == 0; at += part_bytes, ++parts) {
    KFS_ASSIGN_OR_RETURN(const auto part, source(at, std::min(part_bytes, size - at), scratch));
    digests += Digest::Of("md5", part);
  }
  return parts == 1 ? Hex(digests) : Cat(Hex(Digest::Of("md5", digests)), "-", parts);
}

absl::Status BucketClient::Put(const std::string& key, uint64_t size, const PartSource& source) {
  if (PartBytes(size) < size) return About("write", key, PutInParts(key, size, source));
  std::string scratch;
  KFS_ASSIGN_OR_RETURN(const std::string_view bytes, source(0, size, scratch));
  return About("write", key, session_.Send({"PUT", key, {}, {}, bytes}).status());
}

bool BucketClient::Holds(const std::string& key, uint64_t size, const PartSource& source) {
  const absl::StatusOr<ListedObject> object = Head(key);
  if (!object.ok() || object->size != size) return false;
  std::string scratch;
  for (uint64_t at = 0; at < size; at += kUploadPartBytes) {
    const size_t length = std::min<uint64_t>(kUploadPartBytes, size - at);
    const absl::StatusOr<std::string> theirs = Read(*object, at, length);
    if (!theirs.ok() || source(at, length, scratch).value_or("") != *theirs) return false;
  }
  return true;
}

absl::Status BucketClient::PutInParts(const std::string& key, uint64_t size,
                                      const PartSource& source) {
  KFS_ASSIGN_OR_RETURN(const HttpReply started, session_.Send({"POST", key, {{"uploads", ""}}}));
  pugi::xml_document document;
  KFS_RETURN_IF_ERROR(ParseReply(started.body, "InitiateMultipartUploadResult", document));
  const std::string id = document.document_element().child_value("UploadId");
  absl::Status status = SendParts(key, id, size, source);
  // An earlier try may have completed it, and lost its reply.
  if (ErrorNumber(status) == ESRCH && Holds(key, size, source)) return absl::OkStatus();
  // The parts would otherwise be kept, and paid for. An interrupted caller waits a moment for that.
  const InterruptScope brief(
      [end = Now() + std::chrono::milliseconds(500), interrupted = ErrorNumber(status) == EINTR] {
        return interrupted && Now() > end;
      });
  if (!status.ok()) session_.Send({"DELETE", key, {{"uploadId", id}}}).IgnoreError();
  return status;
}

absl::Status BucketClient::SendParts(const std::string& key, const std::string& id, uint64_t size,
                                     const PartSource& source) {
  const uint64_t part_bytes = PartBytes(size);
  std::vector<std::string> tags((size + part_bytes - 1) / part_bytes);
  KFS_RETURN_IF_ERROR(InParallel(tags.size(), kPartsInFlight, [&](size_t i) {
    std::string scratch;
    const uint64_t at = i * part_bytes;
    KFS_ASSIGN_OR_RETURN(const auto part, source(at, std::min(part_bytes, size - at), scratch));
    KFS_ASSIGN_OR_RETURN(
        const HttpReply reply,
        session_.Send({"PUT", key, {{"partNumber", Cat(i + 1)}, {"uploadId", id}}, {}, part}));
    tags[i] = reply.Header("etag");
    return absl::OkStatus();
  }));
  XmlWriter list("CompleteMultipartUpload");
  for (size_t i = 0; i < tags.size(); ++i)
    list.Open("Part").Add("PartNumber", i + 1).Add("ETag", tags[i]).Close();
  KFS_ASSIGN_OR_RETURN(const HttpReply reply,
                       session_.Send({"POST", key, {{"uploadId", id}}, {}, list.Finish()}));
  pugi::xml_document document;
  return ParseReply(reply.body, "CompleteMultipartUploadResult", document);
}

}  // namespace kestrelfs::s3
