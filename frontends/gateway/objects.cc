#include "frontends/gateway/objects.h"

#include "absl/strings/ascii.h"
#include "absl/strings/numbers.h"
#include "absl/strings/str_join.h"
#include "absl/strings/str_split.h"
#include "absl/strings/strip.h"
#include "frontends/gateway/names.h"
#include "frontends/gateway/rights.h"
#include "kestrelfs/error.h"

namespace kestrelfs::gateway {

namespace {

constexpr std::string_view kMetadataPrefix = "x-amz-meta-";

bool ListsETag(std::string_view list, const std::string& etag) {
  for (absl::string_view tag :
       absl::StrSplit(ToAbsl(list), absl::ByAnyChar(", "), absl::SkipEmpty())) {
    absl::ConsumePrefix(&tag, "W/");
    if (tag == "*" || tag == etag || Cat("\"", tag, "\"") == etag) return true;
  }
  return false;
}

}  // namespace

bool IsKeptHeader(std::string_view name) {
  constexpr std::array kPlain = {"cache-control",    "content-disposition", "content-encoding",
                                 "content-language", "content-type",        "expires"};
  return name.starts_with(kMetadataPrefix) || std::ranges::count(kPlain, name) > 0;
}

absl::StatusOr<std::string> HeadersToKeep(const http::Request& request) {
  std::string lines;
  size_t metadata_bytes = 0;
  for (auto [name, value] : request.headers) {
    if (name.starts_with(kMetadataPrefix)) {
      metadata_bytes += name.size() - kMetadataPrefix.size() + value.size();
    } else if (name == "content-encoding") {
      value = absl::StrJoin(absl::StrSplit(value, absl::ByAnyChar(", "),
                                           [](absl::string_view coding) {
                                             return !coding.empty() && coding != "aws-chunked";
                                           }),
                            ",");
      if (value.empty()) continue;
    } else if (!IsKeptHeader(name)) {
      continue;
    }
    absl::StrAppend(&lines, name, ": ", value, "\n");
  }
  if (metadata_bytes > kMaxUserMetadataBytes)
    return S3Error(400, "MetadataTooLarge", "user metadata has at most 2 KiB");
  return lines;
}

absl::StatusOr<Object> Object::Open(const Client& client, const std::string& bucket,
                                    const std::string& key) {
  Object object;
  KFS_ASSIGN_OR_RETURN(object.path, ObjectPath(bucket, key));
  absl::StatusOr<std::unique_ptr<File>> file =
      client.Open(object.path, O_RDONLY | O_NOFOLLOW | kOpenToKeep);
  KFS_RETURN_IF_ERROR(ReadFailure(client, bucket, file.status()));
  object.info = (*file)->opened_as();
  if (key.ends_with('/') ? !object.info.is_directory() || object.info.content_tag != kMarkerTag
                         : !object.info.is_file())
    return ReadFailure(client, bucket, Error(ENOENT));
  if (object.info.is_file()) object.file = *std::move(file);
  return object;
}

absl::StatusOr<std::string> Object::KeptHeaders(const Client& client) const {
  if (!info.has_xattrs) return "";
  // By its inode, since the key may have another by now.
  absl::StatusOr<std::string> lines = client.At(*info.ref)->GetXattr("", kHeadersXattr);
  return ErrnoOf(lines.status()) == ENODATA ? "" : lines;
}

absl::StatusOr<std::optional<PartTable>> Object::Parts(const Client& client) const {
  if (!info.has_xattrs) return std::nullopt;
  const absl::StatusOr<std::string> text = client.At(*info.ref)->GetXattr("", kPartsXattr);
  if (ErrnoOf(text.status()) == ENODATA) return std::nullopt;
  KFS_RETURN_IF_ERROR(text.status());
  KFS_ASSIGN_OR_RETURN(std::optional<PartTable> table, PartTable::Parse(*text));
  if (table && info.content_tag != ContentTagFor(table->etag)) table.reset();
  return table;
}

absl::Status Object::Stream(uint64_t offset, uint64_t length,
                            absl::FunctionRef<absl::Status(std::string_view)> write) const {
  const auto buffer =
      std::make_unique_for_overwrite<char[]>(std::min<uint64_t>(length, kGatewayStepBytes));
  for (uint64_t done = 0; done < length;) {
    const size_t wanted = std::min<uint64_t>(length - done, kGatewayStepBytes);
    KFS_ASSIGN_OR_RETURN(const size_t count, file->Pread({buffer.get(), wanted}, offset + done));
    if (count < wanted) return Error(ESTALE, "the file was cut short while it was being read");
    KFS_RETURN_IF_ERROR(write({buffer.get(), count}));
    done += count;
  }
  return absl::OkStatus();
}

absl::StatusOr<bool> CheckConditions(const Call& call, std::string_view prefix,
                                     const FileInfo& info) {
  auto header = [&](std::string_view name) { return call.Header(Cat(prefix, name)); };
  auto date = [&](std::string_view name) {
    return header(name) ? ParseDate(*header(name)) : std::nullopt;
  };
  const int64_t modified = ToTimespec(Duration(info.mtime_ns)).tv_sec;
  const std::optional<std::string_view> match = header("if-match");
  if (match ? !ListsETag(*match, ETagOf(info))
            : modified > date("if-unmodified-since").value_or(modified))
    return PreconditionFailed();
  if (const std::optional<std::string_view> none = header("if-none-match"))
    return !ListsETag(*none, ETagOf(info));
  return modified > date("if-modified-since").value_or(INT64_MIN);
}

absl::StatusOr<std::optional<Expectation>> ExpectationOf(const Call& call,
                                                         const std::string& path) {
  const std::optional<std::string_view> match = call.Header("if-match");
  const std::optional<std::string_view> none = call.Header("if-none-match");
  if (none && (*none != "*" || match))
    return NotImplemented("a write's If-None-Match, other than * alone,");
  if (!match && !none) return std::nullopt;
  if (none) return Expectation();
  absl::StatusOr<FileInfo> info = call.client().Lstat(path);
  if (info.ok() && !info->is_file()) info = Error(ENOENT);
  KFS_RETURN_IF_ERROR(ReadFailure(call.client(), call.target.bucket, info.status()));
  if (!ListsETag(*match, ETagOf(*info))) return PreconditionFailed();
  return Expectation{info->inode, info->version};
}

absl::StatusOr<ObjectWriter> ObjectWriter::Start(const Call& call, const std::string& path,
                                                 bool in_bucket, std::optional<uint64_t> size) {
  ObjectWriter writer;
  const Client& client = call.client();
  if (size.value_or(UINT64_MAX) > kGatewayStepBytes) {
    // Before the client sends it all.
    if (in_bucket) KFS_RETURN_IF_ERROR(CheckMayWrite(client, call.target.bucket, call.target.key));
    KFS_ASSIGN_OR_RETURN(writer.slot_, StreamSlot::Take(call.streams));
  }
  writer.extras_ = std::make_shared<WriteExtras>();
  if (in_bucket)
    writer.extras_->make_directory = [&client, path] { return MakeParents(client, path); };
  KFS_ASSIGN_OR_RETURN(writer.writer_,
                       client.OpenAtomic(path, {.recreate = true, .extras = writer.extras_}));
  return writer;
}

absl::Status ObjectWriter::WriteAll(Body& body) {
  const size_t step = std::min<uint64_t>(body.size().value_or(UINT64_MAX), kGatewayStepBytes) + 1;
  const auto buffer = std::make_unique_for_overwrite<char[]>(step);
  for (uint64_t count = step, total = 0; count == step;) {
    KFS_ASSIGN_OR_RETURN(count, body.Read({buffer.get(), step}));
    if ((total += count) > body.size().value_or(UINT64_MAX))
      return S3Error(400, "IncompleteBody", "the body is longer than was announced");
    KFS_RETURN_IF_ERROR(Write({buffer.get(), count}));
  }
  return absl::OkStatus();
}

void ObjectWriter::SetParts(const PartTable& parts) {
  extras_->xattrs.push_back({std::string(kPartsXattr), parts.Encode()});
}

absl::Status ObjectWriter::Commit(std::string_view etag, const std::string& headers,
                                  std::optional<Expectation> expected) {
  extras_->content_tag = ContentTagFor(etag);
  extras_->expected = expected;
  if (!headers.empty()) extras_->xattrs.push_back({std::string(kHeadersXattr), headers});
  return writer_->Commit();
}

absl::StatusOr<uint64_t> PartNumberOf(const Target& target) {
  const uint64_t number = target.Number("partNumber", 0).value_or(0);
  if (number == 0 || number > kMaxParts)
    return InvalidArgument("partNumber must be from 1 to 10000");
  return number;
}

absl::StatusOr<Target> ParseCopySource(std::string_view header) {
  // Some clients encode even the leading slash.
  absl::string_view rest = ToAbsl(header);
  for (const char* slash : {"/", "%2F", "%2f"}) {
    if (absl::ConsumePrefix(&rest, slash)) break;
  }
  KFS_ASSIGN_OR_RETURN(Target source, Target::Parse(Cat("/", rest), /*plus_is_space=*/true));
  if (source.key.empty()) return InvalidArgument("x-amz-copy-source must be BUCKET/KEY");
  // To cut a key short at its question mark would copy another object.
  if (header.find('?') != std::string_view::npos &&
      (source.query.size() != 1 || !source.Query("versionId")))
    return InvalidArgument(
        "x-amz-copy-source takes no parameter but versionId; a '?' in a key must be sent as %3F");
  KFS_RETURN_IF_ERROR(CheckVersionId(source.Query("versionId")));
  return source;
}

absl::StatusOr<Object> OpenCopySource(const Call& call) {
  KFS_ASSIGN_OR_RETURN(const Target source,
                       ParseCopySource(call.Header("x-amz-copy-source").value_or("")));
  KFS_ASSIGN_OR_RETURN(Object object, Object::Open(call.client(), source.bucket, source.key));
  KFS_ASSIGN_OR_RETURN(const bool modified,
                       CheckConditions(call, "x-amz-copy-source-", object.info));
  if (!modified) return PreconditionFailed();
  return object;
}

absl::StatusOr<std::optional<std::string>> CloneObject(Call& call, const Object& source,
                                                       const std::string& path,
                                                       const std::string& headers,
                                                       std::optional<Expectation> expected) {
  if (source.file == nullptr) return std::nullopt;
  const Client& client = call.client();
  std::optional<std::string> etag = KnownMd5Of(source.info);
  if (!etag) {  // Clients check a copy's ETag as an MD5, so the bytes are read, but not written.
    KFS_RETURN_IF_ERROR(CheckMayWrite(client, call.target.bucket, call.target.key));
    std::unique_ptr<StreamSlot> slot;
    if (source.info.size > kGatewayStepBytes) {
      KFS_ASSIGN_OR_RETURN(slot, StreamSlot::Take(call.streams));
    }
    const std::unique_ptr<s3::Digest> md5 = s3::Digest::Make("md5");
    KFS_RETURN_IF_ERROR(source.Stream(0, source.info.size, [&](std::string_view bytes) {
      md5->Add(bytes);
      return call.KeepAlive();
    }));
    etag = s3::Hex(md5->Finish());
  }
  const auto extras = std::make_shared<WriteExtras>();
  extras->content_tag = ContentTagFor(*etag);
  extras->expected = expected;
  extras->make_directory = [&] { return MakeParents(client, path); };
  if (!headers.empty()) extras->xattrs.push_back({std::string(kHeadersXattr), headers});
  const CloneItem item{
      *source.info.ref, source.info.version, path, {.recreate = true, .extras = extras}};
  const absl::Status status = client.CloneMany({&item, 1}).front();
  if (ErrnoOf(status) == ESTALE || ErrnoOf(status) == EAGAIN || ErrnoOf(status) == ENOSYS)
    return std::nullopt;
  KFS_RETURN_IF_ERROR(WriteFailure(client, call.target.bucket, status));
  return etag;
}

absl::StatusOr<std::string> CopyBytes(Call& call, const Object& source, uint64_t offset,
                                      uint64_t length, ObjectWriter& writer) {
  const std::unique_ptr<s3::Digest> md5 = s3::Digest::Make("md5");
  KFS_RETURN_IF_ERROR(source.Stream(offset, length, [&](std::string_view bytes) {
    md5->Add(bytes);
    KFS_RETURN_IF_ERROR(writer.Write(bytes));
    return call.KeepAlive();
  }));
  return s3::Hex(md5->Finish());
}

absl::StatusOr<std::optional<ByteRange>> ParseRange(std::string_view header, uint64_t size) {
  absl::string_view rest = ToAbsl(header);
  if (!absl::ConsumePrefix(&rest, "bytes=") || std::ranges::count(rest, '-') != 1)
    return std::nullopt;
  const std::pair<absl::string_view, absl::string_view> ends = absl::StrSplit(rest, '-');
  uint64_t first = 0;
  uint64_t last = UINT64_MAX;
  if (rest == "-" || (!ends.first.empty() && !absl::SimpleAtoi(ends.first, &first)) ||
      (!ends.second.empty() && !absl::SimpleAtoi(ends.second, &last)) || last < first)
    return std::nullopt;
  if (ends.first.empty()) first = size - std::min<uint64_t>(size, std::exchange(last, UINT64_MAX));
  if (first >= size)
    return S3Error(416, "InvalidRange", "The requested range is not satisfiable",
                   {{"ActualObjectSize", Cat(size)}, {"RangeRequested", std::string(header)}});
  return ByteRange{first, std::min(last, size - 1) - first + 1};
}

}  // namespace kestrelfs::gateway
