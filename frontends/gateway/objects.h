// Opening and storing objects, for the handlers.
#ifndef KESTRELFS_FRONTENDS_GATEWAY_OBJECTS_H_
#define KESTRELFS_FRONTENDS_GATEWAY_OBJECTS_H_

#include "absl/functional/function_ref.h"
#include "frontends/gateway/body.h"
#include "frontends/gateway/part_table.h"

namespace kestrelfs::gateway {

bool IsKeptHeader(std::string_view name);
// The headers that are kept with an object, as lines of "name: value".
absl::StatusOr<std::string> HeadersToKeep(const http::Request& request);

// An object as of one moment. A directory has no file. A handler keeps it for one request.
struct Object {
  static absl::StatusOr<Object> Open(const Client& client, const std::string& bucket,
                                     const std::string& key);

  absl::StatusOr<std::string> KeptHeaders(const Client& client) const;
  // Nothing unless its present bytes come from a multipart upload that has left a table.
  absl::StatusOr<std::optional<PartTable>> Parts(const Client& client) const;
  // Passes the bytes on in pieces.
  absl::Status Stream(uint64_t offset, uint64_t length,
                      absl::FunctionRef<absl::Status(std::string_view)> write) const;

  std::string path;
  FileInfo info;
  std::unique_ptr<File> file;
};

// Judges If-Match and the other three, under a prefix such as "x-amz-copy-source-". Returns false
// for "not modified".
absl::StatusOr<bool> CheckConditions(const Call& call, std::string_view prefix,
                                     const FileInfo& info);
// What If-Match and If-None-Match ask of a write to the request's key.
absl::StatusOr<std::optional<Expectation>> ExpectationOf(const Call& call, const std::string& path);

// Writes a file that shows all at once, with its ETag and headers. Without a Commit, the file does
// not show. It is for the request's thread, and must not outlive the Call.
class ObjectWriter {
 public:
  // With `in_bucket`, the path is that of the request's key, and it makes the directories above.
  // For a large or unknown size, it waits for a StreamSlot.
  static absl::StatusOr<ObjectWriter> Start(const Call& call, const std::string& path,
                                            bool in_bucket, std::optional<uint64_t> size);

  absl::Status Write(std::string_view bytes) { return writer_->Write(bytes); }
  absl::Status WriteAll(Body& body);
  void SetParts(const PartTable& parts);
  absl::Status Commit(std::string_view etag, const std::string& headers = "",
                      std::optional<Expectation> expected = std::nullopt);

 private:
  std::unique_ptr<StreamSlot> slot_;
  std::shared_ptr<WriteExtras> extras_;
  std::unique_ptr<AtomicWriter> writer_;
};

// That of x-amz-copy-source, whose conditions hold.
absl::StatusOr<Object> OpenCopySource(const Call& call);
// Makes the request's key a clone of the source, and gives its MD5 in hexadecimal. Nothing if the
// bytes must be copied after all, as when the source has changed since it was opened.
absl::StatusOr<std::optional<std::string>> CloneObject(Call& call, const Object& source,
                                                       const std::string& path,
                                                       const std::string& headers,
                                                       std::optional<Expectation> expected);
// Gives the MD5 of the bytes, in hexadecimal.
absl::StatusOr<std::string> CopyBytes(Call& call, const Object& source, uint64_t offset,
                                      uint64_t length, ObjectWriter& writer);

struct ByteRange {
  uint64_t offset = 0;
  uint64_t length = 0;
};

// Nothing for a header that HTTP says to ignore, and InvalidRange for one past the end.
absl::StatusOr<std::optional<ByteRange>> ParseRange(std::string_view header, uint64_t size);

absl::StatusOr<uint64_t> PartNumberOf(const Target& target);

// The bucket and the key that x-amz-copy-source names.
absl::StatusOr<Target> ParseCopySource(std::string_view header);

inline constexpr std::string_view kHeadersXattr = "user.s3.headers";

}  // namespace kestrelfs::gateway

#endif  // KESTRELFS_FRONTENDS_GATEWAY_OBJECTS_H_
