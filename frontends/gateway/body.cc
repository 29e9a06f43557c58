#include "frontends/gateway/body.h"

#include <charconv>

#include "absl/strings/ascii.h"
#include "absl/strings/escaping.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_split.h"
#include "common/security/digest.h"

namespace kestrelfs::gateway {

namespace {

constexpr std::string_view kChecksumPrefix = "x-amz-checksum-";
constexpr size_t kMaxChunkLineBytes = 512;
constexpr int kMaxTrailerLines = 8;

absl::Status IncompleteBody(std::string_view message) {
  return S3Error(400, "IncompleteBody", message);
}
absl::Status BadChunkSignature() {
  return S3Error(403, "SignatureDoesNotMatch", "a chunk's signature is wrong");
}

bool NamesChecksum(std::string_view header) {
  return header.starts_with(kChecksumPrefix) && !header.ends_with("-mode") &&
         !header.ends_with("-type") && !header.ends_with("-algorithm");
}

}  // namespace

absl::StatusOr<std::unique_ptr<Body>> Body::Open(http::Exchange& exchange,
                                                 const SignedRequest& caller, bool own_checksum) {
  std::unique_ptr<Body> body(new Body(exchange, caller));
  KFS_RETURN_IF_ERROR(body->Configure(own_checksum));
  return body;
}

absl::Status Body::Configure(bool own_checksum) {
  const http::Request& request = exchange_.request();
  const std::string_view payload =
      request.Header("x-amz-content-sha256").value_or(s3::kUnsignedPayload);
  signed_chunks_ = payload == "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" ||
                   payload == "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER";
  chunked_ = signed_chunks_ || payload == "STREAMING-UNSIGNED-PAYLOAD-TRAILER";
  if (!chunked_ && payload != s3::kUnsignedPayload && payload.size() != 64)
    return InvalidArgument(
        "x-amz-content-sha256 is no digest, and no kind of payload that is supported");
  if (signed_chunks_ || payload.size() == 64) sha256_ = s3::Digest::Make("sha256");
  if (!chunked_) size_ = request.content_length;
  if (const auto decoded = request.Header("x-amz-decoded-content-length");
      chunked_ && decoded && !absl::SimpleAtoi(ToAbsl(*decoded), &size_.emplace()))
    return InvalidArgument("x-amz-decoded-content-length must be a number");
  if (std::string digest; request.Header("content-md5") &&
                          (!absl::Base64Unescape(ToAbsl(*request.Header("content-md5")), &digest) ||
                           digest.size() != 16))
    return S3Error(400, "InvalidDigest", "Content-MD5 is no MD5 in base64");

  for (const auto& [name, value] : request.headers) {
    if (own_checksum && NamesChecksum(name)) checksums_.emplace_back(name, value);
    if (name == "x-amz-trailer") checksums_.emplace_back(absl::AsciiStrToLower(value), "");
  }
  if (checksums_.empty()) return absl::OkStatus();
  if (checksums_.size() > 1) return InvalidRequest("a request may have only one x-amz-checksum");
  const std::string& name = checksums_.front().first;
  if (NamesChecksum(name)) checksum_ = s3::Digest::Make(name.substr(kChecksumPrefix.size()));
  return checksum_ == nullptr ? NotImplemented(Printable(name)) : absl::OkStatus();
}

absl::StatusOr<size_t> Body::ReadRaw(std::span<char> buffer) {
  absl::StatusOr<size_t> count = exchange_.Read(buffer);
  if (ErrorNumber(count.status()) == ETIMEDOUT)
    return S3Error(400, "RequestTimeout", "the body has stopped coming");
  return count.ok() ? count : IncompleteBody(FromAbsl(count.status().message()));
}

// Empty at the end of the body too.
absl::StatusOr<std::string> Body::ReadLine() {
  std::string line;
  for (char c = 0; line.size() < kMaxChunkLineBytes; line += c) {
    KFS_ASSIGN_OR_RETURN(const size_t count, ReadRaw({&c, 1}));
    if (count == 0 || c == '\n') return std::string(absl::StripAsciiWhitespace(line));
  }
  return IncompleteBody("a line between the chunks is too long");
}

absl::Status Body::StartChunk() {
  KFS_ASSIGN_OR_RETURN(const std::string line, ReadLine());
  const std::pair<std::string, std::string> parts = absl::StrSplit(line, ";chunk-signature=");
  const char* const end = parts.first.data() + parts.first.size();
  const auto [stop, error] = std::from_chars(parts.first.data(), end, chunk_left_, 16);
  if (error != std::errc() || stop != end) return IncompleteBody("a chunk has no size");
  chunk_signature_ = parts.second;
  if (chunk_left_ > 0) return absl::OkStatus();
  ended_ = true;
  KFS_RETURN_IF_ERROR(CheckChunk());
  return ReadTrailers();
}

absl::Status Body::CheckChunk() {
  if (!signed_chunks_) return absl::OkStatus();
  signature_ = signer_.SignChunk(signature_, sha256_->Finish());
  return security::SecretsEqual(signature_, chunk_signature_) ? absl::OkStatus()
                                                              : BadChunkSignature();
}

absl::Status Body::ReadTrailers() {
  std::string covered;
  std::string signature;
  for (int lines = 0; lines < kMaxTrailerLines; ++lines) {
    KFS_ASSIGN_OR_RETURN(const std::string line, ReadLine());
    if (line.empty()) continue;
    const std::pair<std::string, std::string> parts = absl::StrSplit(line, absl::MaxSplits(':', 1));
    const std::string name = absl::AsciiStrToLower(parts.first);
    const std::string value(absl::StripAsciiWhitespace(parts.second));
    if (name == "x-amz-trailer-signature") {
      signature = value;
    } else if (checksum_ != nullptr && name == checksums_.front().first &&
               checksums_.front().second.empty()) {
      checksums_.front().second = value;
      covered = Cat(name, ":", value, "\n");
    } else {
      return S3Error(400, "MalformedTrailerError", "a trailer was not announced in x-amz-trailer");
    }
  }
  const bool good =
      !signed_chunks_ || covered.empty() ||
      security::SecretsEqual(signer_.SignTrailer(signature_, security::Sha256(covered)), signature);
  return good ? absl::OkStatus() : BadChunkSignature();
}

absl::StatusOr<size_t> Body::ReadChunks(std::span<char> buffer) {
  size_t filled = 0;
  while (filled < buffer.size()) {
    if (chunk_left_ == 0) KFS_RETURN_IF_ERROR(StartChunk());
    if (ended_) break;
    const std::span<char> part =
        buffer.subspan(filled, std::min<uint64_t>(chunk_left_, buffer.size() - filled));
    KFS_ASSIGN_OR_RETURN(const size_t count, ReadRaw(part));
    if (count < part.size()) return IncompleteBody("the body ends inside a chunk");
    if (signed_chunks_) sha256_->Add({part.data(), count});
    filled += count;
    chunk_left_ -= count;
    if (chunk_left_ > 0) continue;
    KFS_RETURN_IF_ERROR(CheckChunk());
    KFS_ASSIGN_OR_RETURN(const std::string rest, ReadLine());
    if (!rest.empty()) return IncompleteBody("a chunk is longer than it says");
  }
  return filled;
}

absl::Status Body::CheckWhole() {
  const http::Request& request = exchange_.request();
  if (size_ && count_ != *size_)
    return IncompleteBody("the body does not have the length that was announced");
  if (sha256_ != nullptr && !chunked_ &&
      s3::Hex(sha256_->Finish()) !=
          absl::AsciiStrToLower(ToAbsl(request.Header("x-amz-content-sha256").value_or(""))))
    return S3Error(400, "XAmzContentSHA256Mismatch",
                   "the body does not match x-amz-content-sha256");
  md5_ = md5_digest_->Finish();
  if (const auto given = request.Header("content-md5"); given && *given != absl::Base64Escape(md5_))
    return S3Error(400, "BadDigest", "the body does not match Content-MD5");
  if (checksum_ != nullptr && absl::Base64Escape(checksum_->Finish()) != checksums_.front().second)
    return S3Error(400, "BadDigest", Cat("the body does not match ", checksums_.front().first));
  return absl::OkStatus();
}

absl::StatusOr<size_t> Body::Read(std::span<char> buffer) {
  if (ended_) return 0;
  KFS_ASSIGN_OR_RETURN(const size_t count, chunked_ ? ReadChunks(buffer) : ReadRaw(buffer));
  const std::string_view bytes(buffer.data(), count);
  count_ += count;
  md5_digest_->Add(bytes);
  if (sha256_ != nullptr && !chunked_) sha256_->Add(bytes);
  if (checksum_ != nullptr) checksum_->Add(bytes);
  ended_ = count < buffer.size();
  if (ended_) KFS_RETURN_IF_ERROR(CheckWhole());
  return count;
}

absl::Status Body::ReadXml(const char* root, pugi::xml_document& document) {
  std::string text;
  while (!ended_) {
    const size_t before = text.size();
    if (before > kMaxXmlBytes)
      return S3Error(400, "MaxMessageLengthExceeded", "the document is too large");
    text.resize(before + 16 * kKiB);
    KFS_ASSIGN_OR_RETURN(const size_t count, Read(std::span(text).subspan(before)));
    text.resize(before + count);
  }
  // pugixml would cut a key short at a NUL, and so name another object.
  for (size_t at = text.find("&#"); at != std::string::npos; at = text.find("&#", at + 2)) {
    const bool hex = text[at + 2] == 'x';
    uint32_t code = 0;
    std::from_chars(&text[at + (hex ? 3 : 2)], text.data() + text.size(), code, hex ? 16 : 10);
    if (code == 0) return MalformedXml("it has a bad character reference");
  }
  const pugi::xml_parse_result parsed =
      document.load_buffer(text.data(), text.size(),
                           pugi::parse_default | pugi::parse_ws_pcdata_single, pugi::encoding_utf8);
  if (!parsed) return MalformedXml(parsed.description());
  return document.child(root).empty() ? MalformedXml(Cat("the document is no ", root))
                                      : absl::OkStatus();
}

}  // namespace kestrelfs::gateway
