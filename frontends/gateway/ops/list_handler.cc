#include "absl/strings/escaping.h"
#include "frontends/gateway/key_walk.h"
#include "frontends/gateway/listing.h"
#include "frontends/gateway/names.h"
#include "frontends/gateway/ops/handlers.h"

namespace kestrelfs::gateway {

namespace {

enum class EntryForm { kPlain, kWithOwner, kVersion };

struct KeyPage {
  uint64_t count = 0;
  std::string last;
  bool truncated = false;
};

void AddEntry(s3::XmlWriter& document, EntryForm form, const std::string& shown_key,
              const FileInfo& info) {
  document.Open(form == EntryForm::kVersion ? "Version" : "Contents").Add("Key", shown_key);
  if (form == EntryForm::kVersion) document.Add("VersionId", kNullVersion).Add("IsLatest", "true");
  document.Add("LastModified", IsoDate(info.mtime_ns)).Add("ETag", ETagOf(info));
  document.Add("Size", info.is_file() ? info.size : 0).Add("StorageClass", "STANDARD");
  if (form != EntryForm::kPlain) AddUser(document, "Owner", info.uid);
  document.Close();
}

// Adds all that the three kinds of listing have in common.
absl::StatusOr<KeyPage> AddPage(const Call& call, const KeyEncoding& encoding, EntryForm form,
                                const std::string& after, s3::XmlWriter& document) {
  const Target& target = call.target;
  KFS_ASSIGN_OR_RETURN(const uint64_t most, target.Number("max-keys", kMaxListedKeys));
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), target.bucket));
  document.Add("Name", target.bucket).Add("MaxKeys", most);
  encoding.Echo(target, document);

  const KeyQuery query{target.Text("prefix"), target.Text("delimiter"), after,
                       std::min<uint64_t>(most, kMaxListedKeys)};
  std::vector<std::string> groups;
  KeyPage page;
  KFS_RETURN_IF_ERROR(WalkKeys(call.client(), target.bucket, query,
                               [&](const std::string& key, const FileInfo* info) {
                                 // XML cannot hold such a key.
                                 if (!encoding.url && !IsUtf8(key)) return true;
                                 if (page.count == query.page_size) {
                                   page.truncated = page.count > 0;
                                   return false;
                                 }
                                 ++page.count;
                                 page.last = key;
                                 if (info == nullptr) {
                                   groups.push_back(key);
                                 } else {
                                   AddEntry(document, form, encoding.Show(key), *info);
                                 }
                                 return true;
                               }));
  for (const std::string& group : groups)
    document.Open("CommonPrefixes").Add("Prefix", encoding.Show(group)).Close();
  document.Add("IsTruncated", page.truncated ? "true" : "false");
  return page;
}

absl::Status ListObjectsV2(Call& call, const KeyEncoding& encoding) {
  const Target& target = call.target;
  const std::string token = target.Text("continuation-token");
  std::string after = target.Text("start-after");
  s3::XmlWriter document("ListBucketResult");
  if (target.Query("continuation-token")) document.Add("ContinuationToken", token);
  if (target.Query("start-after")) document.Add("StartAfter", encoding.Show(after));
  if (!token.empty() && !absl::WebSafeBase64Unescape(token, &after))
    return InvalidArgument("the continuation token is not one of this gateway's");
  const EntryForm form =
      target.Text("fetch-owner") == "true" ? EntryForm::kWithOwner : EntryForm::kPlain;
  KFS_ASSIGN_OR_RETURN(const KeyPage page, AddPage(call, encoding, form, after, document));
  document.Add("KeyCount", page.count);
  if (page.truncated) document.Add("NextContinuationToken", absl::WebSafeBase64Escape(page.last));
  return call.Respond(document);
}

}  // namespace

absl::Status ListObjects(Call& call) {
  KFS_ASSIGN_OR_RETURN(const KeyEncoding encoding, KeyEncoding::Of(call.target));
  if (call.target.Text("list-type") == "2") return ListObjectsV2(call, encoding);
  const std::string after = call.target.Text("marker");
  s3::XmlWriter document("ListBucketResult");
  document.Add("Marker", encoding.Show(after));
  KFS_ASSIGN_OR_RETURN(const KeyPage page,
                       AddPage(call, encoding, EntryForm::kWithOwner, after, document));
  if (page.truncated) document.Add("NextMarker", encoding.Show(page.last));
  return call.Respond(document);
}

absl::Status ListObjectVersions(Call& call) {
  KFS_ASSIGN_OR_RETURN(const KeyEncoding encoding, KeyEncoding::Of(call.target));
  const std::string after = call.target.Text("key-marker");
  const std::string version = call.target.Text("version-id-marker");
  if (!version.empty()) {
    if (after.empty()) return InvalidArgument("a version-id-marker needs a key-marker");
    KFS_RETURN_IF_ERROR(CheckVersionId(version));
  }
  s3::XmlWriter document("ListVersionsResult");
  document.Add("KeyMarker", encoding.Show(after)).Add("VersionIdMarker", version);
  KFS_ASSIGN_OR_RETURN(const KeyPage page,
                       AddPage(call, encoding, EntryForm::kVersion, after, document));
  if (page.truncated)
    document.Add("NextKeyMarker", encoding.Show(page.last))
        .Add("NextVersionIdMarker", kNullVersion);
  return call.Respond(document);
}

}  // namespace kestrelfs::gateway
