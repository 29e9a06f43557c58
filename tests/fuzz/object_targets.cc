// S3 requests, files of keys, and the objects in a bucket.
#include "common/s3/aws_settings.h"
#include "common/s3/redirect.h"
#include "frontends/archive/format.h"
#include "frontends/gateway/authenticate.h"
#include "frontends/gateway/body.h"
#include "frontends/gateway/names.h"
#include "frontends/gateway/objects.h"
#include "frontends/gateway/s3_exchange.h"
#include "store/bucket/pack.h"
#include "tests/fuzz/targets.h"

namespace kestrelfs::fuzz {

namespace {

// Up to its first blank line, the input is the target and then names and values, a line each.
class FakeExchange final : public http::Exchange {
 public:
  explicit FakeExchange(std::string_view input) : rest_(input) {
    request_.method = "PUT";
    request_.target = TakeLine();
    for (std::string name; !(name = TakeLine()).empty();)
      request_.headers.emplace_back(name, TakeLine());
    request_.content_length = rest_.size();
  }

  const http::Request& request() const override { return request_; }
  absl::StatusOr<size_t> Read(std::span<char> buffer) override {
    const size_t count = rest_.copy(buffer.data(), buffer.size());
    rest_.remove_prefix(count);
    return count;
  }
  void Start(int, const http::Headers&, std::optional<uint64_t>) override {}
  absl::Status Write(std::string_view) override { return absl::OkStatus(); }
  bool started() const override { return false; }

 private:
  std::string TakeLine() {
    const std::string_view line = rest_.substr(0, rest_.find('\n'));
    rest_.remove_prefix(std::min(rest_.size(), line.size() + 1));
    return std::string(line);
  }

  std::string_view rest_;
  http::Request request_;
};

void ServeS3Request(std::string_view input) {
  FakeExchange exchange(input);
  const absl::StatusOr<gateway::Target> target = gateway::Target::Parse(exchange.request().target);
  if (!target.ok()) return;
  if (const auto path = gateway::ObjectPath("bucket", target->key); path.ok())
    Require(Cat(*path, "/").find("/../") == std::string::npos, "a key leaves its bucket");
  Require(!gateway::Authenticate(exchange.request(), *target, gateway::KeyRing(), 0).ok(),
          "a request gets in without a key");
  gateway::ParseCopySource(exchange.request().target).IgnoreError();
  gateway::S3Exchange amended(exchange);
  amended.AdoptQueryHeaders(*target).IgnoreError();
  for (const auto& [name, value] : amended.request().headers)
    Require(Cat(name, value).find('\n') == std::string::npos, "a header spans lines");
  const gateway::SignedRequest caller{nullptr, "key", s3::Signer("secret", "19700101T000000Z", "r"),
                                      "0"};
  const auto body = gateway::Body::Open(amended, caller);
  std::string buffer(input.size() + 1, '\0');
  if (body.ok()) Require((*body)->Read(buffer).value_or(0) <= input.size(), "a body has grown");
}

const Registration kS3Request(
    "s3_request",
    {ServeS3Request, [] {
       return std::vector<std::string>{
           "/bucket/a/%2e.b?partNumber=1&X-Amz-Meta-A=b+c\nauthorization\nAWS4-HMAC-SHA256 "
           "Credential=key/19700101/r/s3/aws4_request, SignedHeaders=host, Signature=00\n"
           "x-amz-date\n19700101T000000Z\nx-amz-content-sha256\nUNSIGNED-PAYLOAD\n\nbody",
           "/bucket/key\nx-amz-content-sha256\nSTREAMING-UNSIGNED-PAYLOAD-TRAILER\n"
           "x-amz-decoded-content-length\n9\nx-amz-trailer\nx-amz-checksum-crc32\n\n"
           "9\r\n123456789\r\n0\r\nx-amz-checksum-crc32:y/Q5Jg==\r\n\r\n"};
     }});

void ReadPartTable(std::string_view input) {
  const auto table = gateway::PartTable::Parse(input).value_or(std::nullopt);
  if (!table) return;
  Require(table->sizes.size() <= kMaxParts, "a table has too many parts");
  const auto again = gateway::PartTable::Parse(table->Encode()).value_or(std::nullopt);
  Require(again && (again->sizes == table->sizes || again->sizes.empty()), "a table has changed");
}

const Registration kPartTable("part_table",
                              {ReadPartTable,
                               [] { return std::vector<std::string>{"1 id etag-3 5242880*2 7"}; }});

const Registration kKeyFiles(
    "key_files", {[](std::string_view input) {
                    if (const auto keys = gateway::ParseAccessKeys(input); keys.ok()) {
                      for (const gateway::AccessKey& key : *keys)
                        Require(!key.secret.empty(), "a key has no secret");
                    }
                    for (const auto& [name, value] : s3::ReadProfileSection(input, "default"))
                      Require(value.find('\n') == std::string::npos, "a value spans lines");
                  },
                  [] {
                    return std::vector<std::string>{"# Keys.\nfirst first-secret 7 8 9,10\n",
                                                    "[default]\nregion = r\ns3 =\n  a = b\n"};
                  }});

// The region becomes part of a host's name.
void ReadRedirect(std::string_view input) {
  const std::string text(input);
  for (const s3::HttpReply& reply :
       {s3::HttpReply{400, {}, text}, s3::HttpReply{307, {{"location", text}}, text}}) {
    Require(s3::Redirect::Of(reply).region.find_first_of("./:@?#\r\n") == std::string::npos,
            "a region leads to another host");
  }
}

const Registration kRedirect(
    "s3_redirect", {ReadRedirect, [] {
                      return std::vector<std::string>{
                          "https://bucket.s3.eu-west-1.amazonaws.com/key",
                          "<Error><Endpoint>b.s3-us-west-2.amazonaws.com</Endpoint></Error>",
                          "<Error><Code>IllegalLocationConstraintException</Code><Message>The "
                          "af-south-1 location constraint is incompatible</Message></Error>"};
                    }});

// A checksum would stop the fuzzer, so the input is also tried inside a good one.
void ReadBucketObject(std::string_view input) {
  const std::string name(16, 'n');
  store::PackHead head;
  head.Parse(name, input).IgnoreError();
  if (head.table.ParseFromString(std::string(input)))
    store::PackHead().Parse(name, head.Encode(name)).IgnoreError();
  archive::Table table;
  archive::Unseal("key", input, table).IgnoreError();
  if (!table.ParseFromString(std::string(input)) || !archive::IsSound(table)) return;
  for (const archive::Entry& entry : table.entries())
    Require(entry.name() != ".." && entry.name().find('/') == std::string::npos,
            "a name leads out of its directory");
}

const Registration kBucketObject("bucket_object",
                                 {ReadBucketObject, [] {
                                    archive::Table table;
                                    table.add_entries()->set_name(".a");
                                    table.mutable_entries(0)->add_pieces();
                                    store::PackHead head;
                                    head.table.add_blobs()->set_id(std::string(16, 'i'));
                                    return std::vector{table.SerializeAsString(),
                                                       archive::Seal("key", table),
                                                       head.table.SerializeAsString(),
                                                       head.Encode(std::string(16, 'n'))};
                                  }});

}  // namespace

}  // namespace kestrelfs::fuzz
