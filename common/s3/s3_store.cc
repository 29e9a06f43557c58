#include "common/base/status.h"
#include "common/base/strings.h"
#include "common/s3/bucket_client.h"
#include "common/s3/object_store.h"

namespace kestrelfs::s3 {

namespace {

// The ObjectStore for s3:// URLs. All that changes is in its session, so it needs no lock.
class S3Store final : public ObjectStore {
 public:
  S3Store(AwsSettings settings, std::string bucket, std::string prefix)
      : client_(std::move(settings), std::move(bucket)), prefix_(std::move(prefix)) {}

  absl::Status Put(const std::string& key, std::string_view bytes) override {
    return client_.Put(
        prefix_ + key, bytes.size(),
        [&](uint64_t offset, size_t length, std::string&) { return bytes.substr(offset, length); });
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
    std::string token;
    do {
      KFS_ASSIGN_OR_RETURN(
          const ObjectPage page,
          client_.List(prefix_ + prefix, after.empty() ? "" : prefix_ + after, token));
      for (const ListedObject& object : page.objects)
        KFS_RETURN_IF_ERROR(visit({object.key.substr(prefix_.size()), object.size}));
      token = page.token;
    } while (!token.empty());
    return absl::OkStatus();
  }

  absl::Status Delete(const std::string& key) override {
    const absl::Status status = session_.Send({"DELETE", prefix_ + key}).status();
    return ErrorNumber(status) == ENOENT ? absl::OkStatus() : About("delete", key, status);
  }

  std::string UrlOf(std::string_view key) const override {
    return client_.UrlOf(Cat(prefix_, key));
  }
  uint64_t requests() const override { return session_.requests(); }

 private:
  absl::Status About(std::string_view verb, std::string_view key, const absl::Status& cause) const {
    return client_.About(verb, Cat(prefix_, key), cause);
  }

  BucketClient client_;
  S3Session& session_ = client_.session();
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
