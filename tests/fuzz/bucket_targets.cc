// What an import reads from a bucket, links, and temporary keys.
#include "common/base/limits.h"
#include "common/rpc/blob_protocol.h"
#include "common/rules/links.h"
#include "common/s3/aws_keys.h"
#include "common/s3/bucket_client.h"
#include "tests/fuzz/targets.h"
#include "tools/transfer/bucket/listing.h"

namespace kestrelfs::fuzz {

namespace {

void ReadListing(std::string_view input) {
  for (const s3::ListedObject& object :
       s3::ObjectPage::Parse(input, "top/").value_or(s3::ObjectPage()).objects) {
    const std::string name = object.key.substr(std::string_view("top/").size());
    if (transfer::CheckKeyIsPath(name).ok())
      Require(Cat("/", name, "/").find("/../") == std::string::npos && !name.starts_with('/'),
              "an object lands outside");
  }
}

const Registration kListing(
    "s3_listing",
    {ReadListing, [] {
       return std::vector<std::string>{
           "<ListBucketResult><EncodingType>url</EncodingType><Contents><Key>top/a%2F."
           "b</Key><Size>1</Size><ETag>&quot;e&quot;</ETag><LastModified>2026-01-31T12:"
           "00:00.000Z</LastModified></Contents></ListBucketResult>"};
     }});

const Registration kTemporaryKeys(
    "temporary_keys",
    {[](std::string_view input) {
       for (const auto& keys : {s3::KeysFromJson(input), s3::KeysFromSts(input)})
         Require(!keys.ok() || !keys->access_key.empty(), "requests would go unsigned");
       Require(s3::ParseIsoTime(input).value_or(0) >= 0, "a time has overflowed");
     },
     [] {
       return std::vector<std::string>{
           R"({"Version":1,"AccessKeyId":"a","SecretAccessKey":"b","Expiration":"2199-01-01T00:00:00Z"})",
           "<R><Credentials><AccessKeyId>a</AccessKeyId><SecretAccessKey>b</SecretAccessKey>"
           "</Credentials></R>",
           "2026-01-31T12:00:00.123456789012+05:30"};
     }});

void ReadLinks(std::string_view input) {
  for (const std::string_view text :
       rpc::SplitLinks(input, 1).value_or(std::vector<std::string_view>{input})) {
    const absl::StatusOr<v1::Link> link = rules::ParseLink(text);
    if (!link.ok()) continue;
    Require(link->size() <= kMaxBlobBytes && link->offset() < link->object_size(),
            "a link lies outside its object");
    Require(link->bucket().find_first_of("/:@?#") == std::string::npos, "a link names a host");
  }
}

const Registration kLinks(
    "links", {ReadLinks, [] {
                v1::Link link;
                link.set_bucket("bucket");
                link.set_key("key");
                link.set_etag("tag");
                link.set_object_size(9);
                link.set_size(4);
                std::string framed;
                AppendU32(framed, link.ByteSizeLong());
                return std::vector{link.SerializeAsString(), framed + link.SerializeAsString()};
              }});

}  // namespace

}  // namespace kestrelfs::fuzz
