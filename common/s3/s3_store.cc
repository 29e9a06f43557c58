#include <pugixml.hpp>

#include "common/base/limits.h"
#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/s3/object_store.h"
#include "common/s3/s3_session.h"
#include "common/s3/xml.h"
#include "common/threads/parallel.h"

namespace kestrelfs::s3 {

namespace {

constexpr size_t kPartsInFlight = 4;

absl::Status ParseReply(const HttpReply& reply, const char* root, pugi::xml_document& document) {
  const bool parsed = document.load_buffer(reply.body.data(), reply.body.size(),
                                           pugi::parse_default | pugi::parse_ws_pcdata_single);
  return parsed && !document.child(root).empty() ? absl::OkStatus()
                                                 : Error(EPROTO, Cat("the reply is no ", root));
}

// The ObjectStore for s3:// URLs. All that changes is in its session, so it needs no lock.
class S3Store final : public ObjectStore {
 public:
  S3Store(AwsSettings settings, std::string bucket, std::string prefix)
      : session_(std::move(settings), std::move(bucket)), prefix_(std::move(prefix)) {}

  absl::Status Put(const std::string& key, std::string_view bytes) override {
    return About("write", key,
                 bytes.size() > 4 * kUploadPartBytes
                     ? PutInParts(key, bytes)
                     : session_.Send({"PUT", prefix_ + key, {}, {}, bytes}).status());
  }

  absl::Status PutNew(const std::string& key, std::string_view bytes) override {
    const absl::Status status =
        session_.Send({"PUT", prefix_ + key, {}, {{"if-none-match", "*"}}, bytes}).status();
    if (ErrorNumber(status) != EEXIST) return About("write", key, status);
    // An earlier try may have succeeded, and lost its reply.
    const absl::StatusOr<std::string> present = Get(key, 0, bytes.size() + 1);
    if (ErrorNumber(present.status()) != ENOENT) KFS_RETURN_IF_ERROR(present.status());
    return present.ok() && *present == bytes ? absl::OkStatus() : About("write", key, status);
  }

  absl::StatusOr<std::string> Get(const std::string& key, uint64_t offset,
                                  uint64_t length) override {
    S3Request request{"GET", prefix_ + key};
    const bool to_end = length > UINT64_MAX / 2;
    if (offset > 0 || !to_end)
      request.headers = {
          {"range", Cat("bytes=", offset, "-",
                        to_end ? "" : Cat(offset + std::max<uint64_t>(length, 1) - 1))}};
    absl::StatusOr<HttpReply> reply = session_.Send(request);
    if (ErrorNumber(reply.status()) == ERANGE) return "";
    KFS_RETURN_IF_ERROR(About("read", key, reply.status()));
    if (reply->status != 206) reply->body.erase(0, offset);  // A server may ignore the range.
    reply->body.resize(std::min(reply->body.size(), length));
    return std::move(reply->body);
  }

  absl::Status List(const std::string& prefix, const std::string& after,
                    const Visitor& visit) override {
    for (std::string token;;) {
      S3Request request{
          "GET", "", {{"list-type", "2"}, {"encoding-type", "url"}, {"prefix", prefix_ + prefix}}};
      if (!token.empty()) request.query.emplace_back("continuation-token", token);
      if (token.empty() && !after.empty())
        request.query.emplace_back("start-after", prefix_ + after);
      const absl::StatusOr<HttpReply> reply = session_.Send(request);
      pugi::xml_document document;
      KFS_RETURN_IF_ERROR(
          About("list", prefix,
                reply.ok() ? ParseReply(*reply, "ListBucketResult", document) : reply.status()));
      const pugi::xml_node page = document.document_element();
      const bool encoded = std::string_view(page.child_value("EncodingType")) == "url";
      for (const pugi::xml_node& item : page.children("Contents")) {
        const std::string key = encoded ? UriDecode(item.child_value("Key"), /*plus_is_space=*/true)
                                        : item.child_value("Key");
        if (!key.starts_with(prefix_ + prefix))
          return About("list", prefix, Error(EPROTO, Cat("the reply has the key ", Quote(key))));
        KFS_RETURN_IF_ERROR(
            visit({key.substr(prefix_.size()), item.child("Size").text().as_ullong()}));
      }
      // A page may be short, or even empty, and still not be the last.
      if (!page.child("IsTruncated").text().as_bool()) return absl::OkStatus();
      const std::string before = std::exchange(token, page.child_value("NextContinuationToken"));
      if (token.empty() || token == before)
        return About("list", prefix, Error(EPROTO, "the reply does not say how to go on"));
    }
  }

  absl::Status Delete(const std::string& key) override {
    const absl::Status status = session_.Send({"DELETE", prefix_ + key}).status();
    return ErrorNumber(status) == ENOENT ? absl::OkStatus() : About("delete", key, status);
  }

  std::string UrlOf(std::string_view key) const override {
    return Cat("s3://", session_.bucket(), "/", prefix_, key);
  }
  uint64_t requests() const override { return session_.requests(); }

 private:
  absl::Status About(std::string_view verb, std::string_view key, const absl::Status& cause) const {
    return cause.ok() ? cause : Annotate(cause, Cat("cannot ", verb, " ", Quote(UrlOf(key))));
  }

  absl::Status PutInParts(const std::string& key, std::string_view bytes) {
    KFS_ASSIGN_OR_RETURN(const HttpReply started,
                         session_.Send({"POST", prefix_ + key, {{"uploads", ""}}}));
    pugi::xml_document document;
    KFS_RETURN_IF_ERROR(ParseReply(started, "InitiateMultipartUploadResult", document));
    const std::string id = document.document_element().child_value("UploadId");
    absl::Status status = SendParts(key, id, bytes);
    // An earlier try may have completed it, and lost its reply.
    if (ErrorNumber(status) == ESRCH && Get(key, 0, UINT64_MAX).value_or("") == bytes)
      return absl::OkStatus();
    // The parts would otherwise be kept, and paid for.
    if (!status.ok()) session_.Send({"DELETE", prefix_ + key, {{"uploadId", id}}}).IgnoreError();
    return status;
  }

  absl::Status SendParts(const std::string& key, const std::string& id, std::string_view bytes) {
    const size_t part_bytes = std::max(kUploadPartBytes, bytes.size() / kMaxParts + 1);
    std::vector<std::string> tags((bytes.size() + part_bytes - 1) / part_bytes);
    KFS_RETURN_IF_ERROR(InParallel(tags.size(), kPartsInFlight, [&](size_t i) {
      KFS_ASSIGN_OR_RETURN(const HttpReply reply,
                           session_.Send({"PUT",
                                          prefix_ + key,
                                          {{"partNumber", Cat(i + 1)}, {"uploadId", id}},
                                          {},
                                          bytes.substr(i * part_bytes, part_bytes)}));
      tags[i] = reply.Header("etag");
      return absl::OkStatus();
    }));
    XmlWriter list("CompleteMultipartUpload");
    for (size_t i = 0; i < tags.size(); ++i)
      list.Open("Part").Add("PartNumber", i + 1).Add("ETag", tags[i]).Close();
    KFS_ASSIGN_OR_RETURN(
        const HttpReply reply,
        session_.Send({"POST", prefix_ + key, {{"uploadId", id}}, {}, list.Finish()}));
    pugi::xml_document document;
    return ParseReply(reply, "CompleteMultipartUploadResult", document);
  }

  S3Session session_;
  const std::string prefix_;
};

}  // namespace

absl::StatusOr<std::unique_ptr<ObjectStore>> OpenS3Store(std::string bucket, std::string prefix) {
  const absl::StatusOr<AwsSettings> settings = AwsSettings::Load();
  KFS_RETURN_IF_ERROR(
      Annotate(settings.status(), Cat("cannot use ", Quote(Cat("s3://", bucket, "/", prefix)))));
  return std::make_unique<S3Store>(*settings, std::move(bucket), std::move(prefix));
}

}  // namespace kestrelfs::s3
