#include "absl/strings/escaping.h"
#include "gateway/handlers.h"
#include "gateway/key_walk.h"
#include "gateway/names.h"

namespace kestrelfs::gateway {

absl::Status ListObjects(Call& call) {
  const Target& target = call.target;
  auto text = [&](std::string_view name) { return std::string(target.Query(name).value_or("")); };
  const bool second = text("list-type") == "2";
  const bool encoded = text("encoding-type") == "url";
  if (!encoded && target.Query("encoding-type"))
    return InvalidArgument("encoding-type must be url");
  KFS_ASSIGN_OR_RETURN(const uint64_t most, target.Number("max-keys", kMaxListedKeys));
  KeyQuery query{text("prefix"), text("delimiter"), text(second ? "start-after" : "marker"),
                 std::min<uint64_t>(most, kMaxListedKeys)};
  const std::string token = second ? text("continuation-token") : "";
  if (!token.empty() && !absl::WebSafeBase64Unescape(token, &query.after))
    return InvalidArgument("the continuation token is not one of this gateway's");
  KFS_RETURN_IF_ERROR(CheckBucket(call.client(), target.bucket));

  auto shown = [&](const std::string& key) {
    return encoded ? object::UriEncode(key, /*keep_slashes=*/true) : key;
  };
  object::XmlWriter document("ListBucketResult");
  document.Add("Name", target.bucket).Add("Prefix", shown(query.prefix)).Add("MaxKeys", most);
  if (!query.delimiter.empty()) document.Add("Delimiter", shown(query.delimiter));
  if (encoded) document.Add("EncodingType", "url");
  if (!second) document.Add("Marker", shown(query.after));
  if (!token.empty()) document.Add("ContinuationToken", token);
  if (second && target.Query("start-after")) document.Add("StartAfter", shown(text("start-after")));

  std::vector<std::string> groups;
  std::string last;
  uint64_t count = 0;
  bool truncated = false;
  KFS_RETURN_IF_ERROR(WalkKeys(
      call.client(), target.bucket, query, [&](const std::string& key, const FileInfo* info) {
        if (!encoded && !IsUtf8(key)) return true;  // XML cannot hold it.
        if (count == query.page_size) {
          truncated = count > 0;
          return false;
        }
        ++count;
        last = key;
        if (info == nullptr) {
          groups.push_back(key);
          return true;
        }
        document.Open("Contents")
            .Add("Key", shown(key))
            .Add("LastModified", IsoDate(info->mtime_ns))
            .Add("ETag", ETagOf(*info));
        document.Add("Size", info->is_file() ? info->size : 0).Add("StorageClass", "STANDARD");
        if (!second || text("fetch-owner") == "true")
          document.Open("Owner").Add("ID", info->uid).Add("DisplayName", info->uid).Close();
        document.Close();
        return true;
      }));
  for (const std::string& group : groups)
    document.Open("CommonPrefixes").Add("Prefix", shown(group)).Close();
  document.Add("IsTruncated", truncated ? "true" : "false");
  if (second) document.Add("KeyCount", count);
  if (truncated)
    second ? document.Add("NextContinuationToken", absl::WebSafeBase64Escape(last))
           : document.Add("NextMarker", shown(last));
  return call.Respond(document);
}

}  // namespace kestrelfs::gateway
